"""The high-resolution scans of a visit: aligning them, and saying where they gave the labels."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import asdict
from typing import Any

from hippo_bids.anatomy import FineScan, Hippocampus
from hippo_bids.core.bibliography import cite
from hippo_bids.core.box import window_around
from hippo_bids.core.image import Image, voxel_centres_mm
from hippo_bids.core.regions import LAYERS_CAVEAT, SIDE_NAMES, SUBFIELD_CAVEAT
from hippo_bids.io.bids.visit import Scan
from hippo_bids.workflows.job import Job
from hippo_bids.workflows.stages.anatomy.scans import Structurals

_WHOLLY_SEEN = 0.97
_PADDING_MM = 22.0


def usable_scans(job: Job, scans: Structurals) -> dict[Scan, FineScan]:
    usable = {}
    for scan, aligned in scans.fine.items():
        if aligned.succeeded:
            usable[scan] = FineScan(aligned.image, scan.suffix == "T2w")
            continue
        text = (
            f"{scan.path.name} is not used for the subfields: it could not be aligned with the "
            f"reference around the hippocampi (match {abs(aligned.match):.2f}). Check that it "
            "shows them, in the same head."
        )
        job.note("warning", text, code="layers-unused")
    return usable


def _write_scan(job: Job, scan: Scan, image: Image, side: Hippocampus) -> Image:
    """The scan's own voxels around one hippocampus, so that a viewer overlays the labels on it."""
    labels = side.segmentation
    image = image.crop(window_around(image.grid, voxel_centres_mm(labels.extent), _PADDING_MM))
    metadata = {
        "Description": "Part of the scan, aligned with the reference but not resampled.",
        "Units": "arbitrary",
        "Sources": [scan.path],
        "SkullStripped": False,
    }
    entities: dict[str, Any] = {
        key: scan.entities.get(key) for key in ("acq", "rec", "run", "echo")
    }
    job.outputs.image(
        image, "anat", scan.suffix, metadata, hemi=labels.hemi, desc="layers", **entities
    )
    return image


def _report_side(job: Job, side: Hippocampus, scans: Mapping[Scan, FineScan]) -> Image | None:
    from hippo_bids.reports.participant.layers import layers_figure  # loads Pillow

    hemi, used = side.segmentation.hemi, {}
    for (scan, fine), quality in zip(scans.items(), side.layer_qualities, strict=True):
        if quality.fault:
            text = f"{scan.path.name} is not used for the subfields: {quality.fault}."
            if quality.is_out_of_reach and side.seen:  # a scan of the other side
                job.note("skipped", text, hemi)
            else:
                job.note("warning", text, hemi, code="layers-unused")
        else:
            used[scan] = fine.weight * quality.reach, quality
    if not used:
        return None
    images = {scan: _write_scan(job, scan, scans[scan].image, side) for scan in used}
    best = max(used, key=lambda scan: used[scan][0])
    figures = asdict(used[best][1]) | {"reach": side.seen}
    job.record.quality |= {f"layers_{name}_{hemi}": value for name, value in figures.items()}
    names = ", ".join(scan.path.name for scan in used)
    job.note("info", f"The subfields were labelled from {names}.", hemi)
    if not any(quality.shows_band for _, quality in used.values()):
        text = (
            f"The SRLM is indistinct in {names}, perhaps because of motion, so its label may be "
            "misplaced. Look at the figure of the layers."
        )
        job.note("warning", text, hemi, code="layers-faint")
    if side.seen < _WHOLLY_SEEN:
        text = (
            f"The high-resolution scans cover only {side.seen:.0%} of the subfields' volume. The "
            "rest was labelled from the reference, and mostly reflects the anatomical prior."
        )
        job.note("warning", text, hemi, code="layers-partial")
    job.figure(
        layers_figure(images[best], side.segmentation),
        f"{SIDE_NAMES[hemi].title()} layers",
        f"On {best.path.name}. The SRLM should lie on the band that is dark in a T2w and bright in "
        "a T1w. Dark red marks what this scan does not cover.",
        hemi=hemi,
        desc="layers",
    )
    return images[best]


def report_layers(
    job: Job, sides: Mapping[str, Hippocampus], scans: Mapping[Scan, FineScan]
) -> dict[str, Image]:
    """Returns the scan that showed most of each side, for those that have one."""
    shown = {hemi: _report_side(job, side, scans) for hemi, side in sides.items()}
    best = {hemi: image for hemi, image in shown.items() if image}
    job.note("info", LAYERS_CAVEAT if best else SUBFIELD_CAVEAT)
    if job.settings.anatomy.segmenter == 2:
        used = {
            scan.suffix
            for side in sides.values()
            for scan, quality in zip(scans, side.layer_qualities, strict=True)
            if not quality.fault
        }
        source = f"layers-1 on {' and '.join(sorted(used))}" if used else "prior"
        is_one_sided = 0 < len(best) < len(sides)
        job.record.parameters["SubfieldSource"] = source + " on one side" * is_one_sided
    if best:
        job.methods(
            "The high-resolution scans were rigidly registered to the reference. In them, the "
            "pyramidal layer, the dentate gyrus, the SRLM and cysts were segmented at 0.5 mm by a "
            "3D U-Net, trained on images synthesised from HippUnfold's template labels and the "
            "Penn ex vivo atlas.",
            cite("billot2023"),
            cite("dekraker2022"),
            cite("adler2018"),
        )
    return best
