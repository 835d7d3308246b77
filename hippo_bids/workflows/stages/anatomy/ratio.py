"""The T1w/T2w ratio around each hippocampus."""

from __future__ import annotations

from hippo_bids.anatomy.contrasts import Aligned, intensity_ratio
from hippo_bids.core.bibliography import cite
from hippo_bids.core.box import box_around
from hippo_bids.core.errors import InputError
from hippo_bids.core.maps import ScalarMap
from hippo_bids.core.products import Anatomy
from hippo_bids.workflows.job import Job
from hippo_bids.workflows.stages.anatomy.scans import Structurals

_RATIO_PADDING_MM = 4.0


def add_t2w_ratio(job: Job, head: Structurals, aligned: Aligned, anatomy: Anatomy) -> None:
    from hippo_bids.reports.participant.anatomy import alignment_figure  # loads Matplotlib

    scan = job.visit.t2w[0]
    job.record.quality["t2w_match"] = abs(aligned.match)
    job.figure(
        alignment_figure(head.reference, aligned.image, "T2w", anatomy.segmentations),
        "T2w on T1w",
        "The outlines should follow the same edges in both images.",
        desc="t2w",
    )
    if not aligned.succeeded:
        cause = (
            f"it could not be aligned with the T1w (match {abs(aligned.match):.2f}), "
            "so there is no T1w/T2w ratio"
        )
        remedy = "Check that it shows the same head, or leave it out with --bids-filter-file"
        job.note("error", str(InputError(scan.path, cause, remedy)))
        return
    metadata = {"Units": "1", "Sources": [*head.sources, scan.path], "SkullStripped": False}
    for hemi, side in anatomy.segmentations.items():
        grid = box_around(side.extent, _RATIO_PADDING_MM, side.mask.grid.voxel_size_mm)
        ratio = intensity_ratio(head.reference, aligned.image, grid)
        job.maps.append(ScalarMap("t1w_t2w_ratio", "1", hemi, ratio))
        job.outputs.image(ratio, "anat", "T1wT2wratio", metadata, hemi=hemi)
    job.note("info", "The T1w/T2w ratio is uncalibrated: compare it within one scanner protocol.")
    job.methods(
        "The T2w was rigidly registered to the T1w, and the T1w/T2w ratio was computed.",
        cite("glasser2011"),
    )
