"""Fitting each side's sheet, and writing its surfaces and its means by subfield."""

from __future__ import annotations

from pathlib import Path

from hippo_bids.core.bibliography import cite
from hippo_bids.core.notes import Note
from hippo_bids.io.derivatives.names import derivative_name
from hippo_bids.io.formats.gifti import write_surface
from hippo_bids.reports.participant.sheet import sheet_figure
from hippo_bids.sheet import Sheet, SheetError, fit_sheet
from hippo_bids.sheet.layers import distinguishes_layers
from hippo_bids.sheet.morphometry import subfield_means
from hippo_bids.sheet.template import DENSITY
from hippo_bids.workflows.job import Job
from hippo_bids.workflows.products import ANATOMY

# Each surface's description, and its name in GIFTI.
_SURFACES = {
    "inner": ("The boundary of the pyramidal layer with the SRLM or the pia.", "Pial"),
    "midthickness": ("The mid-thickness surface of the pyramidal layer.", "MidThickness"),
    "outer": (
        "The boundary of the pyramidal layer with the alveus or the white matter.",
        "GrayWhite",
    ),
}
_PRIOR = (
    "The sheet is fitted to subfields from a scan of about 1 mm, so its thickness and folding "
    "mostly reflect the anatomical prior and the outline. It cannot show digitations that the "
    "labels lack."
)


def surface_name(job: Job, hemi: str, surface: str = "midthickness") -> Path:
    entities = {"hemi": hemi, "space": job.visit.space, "den": DENSITY, "label": "hipp"}
    return derivative_name(job.visit.id, "anat", surface, ".surf.gii", **entities)


def _write_surfaces(job: Job, sheet: Sheet) -> None:
    entities = {"hemi": sheet.hemi, "space": job.visit.space, "desc": "subfields"}
    source = derivative_name(job.visit.id, "anat", "dseg", ".nii.gz", **entities)
    for surface, (description, kind) in _SURFACES.items():
        path = job.outputs.root / surface_name(job, sheet.hemi, surface)
        path.parent.mkdir(parents=True, exist_ok=True)
        points = getattr(sheet, surface)
        write_surface(path, sheet.hemi, points, sheet.triangles, AnatomicalStructureSecondary=kind)
        description += f" The vertices are HippUnfold's, in its order. {job.visit.subfield_caveat}"
        metadata = {"Description": description.strip(), "Units": "mm", "Sources": [source]}
        job.outputs.sidecar(path, metadata)


def fit_sides(job: Job) -> dict[str, Sheet]:
    anatomy = job.product(ANATOMY)

    def fit(hemi: str) -> Sheet | Note:
        side = anatomy.segmentations[hemi]
        if not distinguishes_layers(side.names):
            text = (
                "No sheet was fitted: the labels do not distinguish the pyramidal layer from the "
                "SRLM."
            )
            return Note("skipped", text)
        try:
            return fit_sheet(anatomy.layers.get(hemi, side.labels), side.names, hemi)
        except SheetError as error:
            text = f"No sheet: {error}. Look at the labels. The other results are unaffected."
            return Note("warning", text, hemi, code="sheet-misfit")

    job.progress("fitting the sheet")
    results = job.in_threads(fit, anatomy.segmentations)
    job.add_notes(result for result in results if isinstance(result, Note))
    sheets = {result.hemi: result for result in results if isinstance(result, Sheet)}
    for hemi, sheet in sheets.items():
        job.add_notes(sheet.flags)
        job.record.quality |= {
            f"sheet_inside_{hemi}": sheet.inside,
            f"sheet_reached_{hemi}": sheet.reached,
            f"sheet_length_{hemi}": sheet.length_mm,
        }
        job.values += subfield_means(sheet)
        _write_surfaces(job, sheet)
    if not sheets:
        return {}
    if not job.visit.labels and len(anatomy.fine_scans) < len(sheets):
        job.note("info", _PRIOR)
    drawn = {
        hemi: (
            anatomy.fine_scans.get(hemi, anatomy.reference),
            [sheet.inner, sheet.midthickness, sheet.outer],
            sheet.triangles,
        )
        for hemi, sheet in sheets.items()
    }
    job.figure(
        sheet_figure(drawn),
        "The folded sheet",
        "The outer surface (yellow) should follow the alveus and the white matter, and the inner "
        "one (blue) the dark band. Maps are sampled on the mid-thickness surface (red).",
        desc="sheet",
    )
    job.methods(
        "Inner, mid-thickness and outer surfaces of the pyramidal layer were reconstructed by "
        "smoothly deforming a template mesh, whose vertices correspond to those of HippUnfold, to "
        "the subfield labels. Thickness was defined as the distance between the inner and outer "
        "boundaries of the layer, curvature as the mean curvature of the mid-thickness surface, "
        "and gyrification as the ratio of that surface's area to its area in unfolded space.",
        cite("dekraker2022"),
    )
    return sheets
