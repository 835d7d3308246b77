"""Maps on HippUnfold's mid-thickness surfaces, with HippUnfold's own measures."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

from hippo_bids.core.bibliography import cite
from hippo_bids.core.errors import InputError
from hippo_bids.core.maps import ScalarMap
from hippo_bids.core.regions import Segmentation
from hippo_bids.core.surfaces import HippUnfoldSurface, VertexMap
from hippo_bids.io.bids.visit import ImportedLabels
from hippo_bids.io.derivatives.unfolded import write_unfolded
from hippo_bids.io.importers.hippunfold import read_midthickness
from hippo_bids.io.importers.hippunfold_measures import MEASURES
from hippo_bids.io.importers.hippunfold_runs import version
from hippo_bids.reports.participant.shape import UNFOLDED_CAPTION, unfolded_figure
from hippo_bids.reports.unfolded import UnfoldedView
from hippo_bids.shape.imported_sheet import (
    flat_surface,
    sample_on_sheet,
    sheet_means,
)
from hippo_bids.workflows.job import Job

_DESCRIPTION = "HippUnfold's measures, and each map at the vertices of its mid-thickness surface."


def _unfold_side(
    job: Job, surface: HippUnfoldSurface, segmentation: Segmentation, maps: Sequence[ScalarMap]
) -> list[tuple[VertexMap, UnfoldedView]]:
    hemi = segmentation.hemi
    sampled = sample_on_sheet(surface, segmentation, maps)
    job.add_notes(surface.notes)
    if missing := len(MEASURES) - len(surface.maps):
        text = f"HippUnfold's folder lacks {missing} of its measures ({', '.join(MEASURES)})."
        job.note("skipped", text, hemi)
    unfolded = surface.maps + sampled
    if not unfolded:
        return []

    flat = flat_surface(surface)
    metadata = {"Description": _DESCRIPTION, "Sources": surface.sources}
    write_unfolded(job.outputs, hemi, surface.space, flat, unfolded, surface.subfields, metadata)
    job.values += sheet_means(surface, hemi)
    view = UnfoldedView(flat, surface.subfields)
    return [(item, view) for item in unfolded]


def unfold_on_hippunfold(
    job: Job,
    imported: ImportedLabels,
    segmentations: Mapping[str, Segmentation],
    maps: Sequence[ScalarMap],
) -> None:
    # The group level warns of visits whose parameters differ.
    job.record.parameters["HippUnfoldVersion"] = version(imported)
    panels = {}
    for hemi, segmentation in segmentations.items():
        try:
            if surface := read_midthickness(imported, hemi):
                panels[hemi] = _unfold_side(job, surface, segmentation, maps)
            else:
                text = "HippUnfold's folder has no mid-thickness surface in the labels' space."
                job.note("skipped", text, hemi)
        except InputError as error:
            job.note("error", str(error), hemi)
    if any(panels.values()):
        title = "On HippUnfold's mid-thickness surface"
        job.figure(
            unfolded_figure(panels), title, UNFOLDED_CAPTION, space="hippunfold", desc="maps"
        )
        job.methods(
            "Thickness, curvature and gyrification were taken from HippUnfold (version "
            f"{version(imported)}) on their original scales, and implausible values were replaced "
            "or excluded. Maps were interpolated at the vertices of HippUnfold's mid-thickness "
            "surface.",
            cite("dekraker2022"),
        )
