"""Maps on the mid-thickness surface of the folded sheet."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace

from hippo_bids.core.maps import ScalarMap
from hippo_bids.core.regions import Segmentation
from hippo_bids.io.derivatives.unfolded import SHEET, write_unfolded
from hippo_bids.reports.participant.shape import UNFOLDED_CAPTION, unfolded_figure
from hippo_bids.reports.unfolded import UnfoldedView
from hippo_bids.shape.unfolding import sample_maps
from hippo_bids.sheet import Sheet, measure_sheet
from hippo_bids.sheet.template import load_sheet_template
from hippo_bids.workflows.job import Job
from hippo_bids.workflows.stages.sheet.fitting import surface_name

_DESCRIPTION = (
    "The sheet's measures, and each map at the vertices of its mid-thickness surface. Vertices "
    "that a map does not cover are NaN."
)
_ATLAS = "The borders are those of HippUnfold's BigBrain atlas, and are the same in everyone."


def unfold_on_sheets(
    job: Job,
    sheets: Mapping[str, Sheet],
    segmentations: Mapping[str, Segmentation],
    maps: Sequence[ScalarMap],
) -> None:
    template = load_sheet_template()
    view, panels = UnfoldedView(template.flat, template.subfields), {}
    for hemi, sheet in sheets.items():
        # The medial subiculum lies outside the mask.
        side = replace(segmentations[hemi], mask=segmentations[hemi].extent)
        unfolded = measure_sheet(sheet) + sample_maps(maps, sheet.midthickness[None], side)
        metadata = {"Description": _DESCRIPTION, "Sources": [surface_name(job, hemi)]}
        flat, labels = template.flat, template.subfields
        write_unfolded(job.outputs, hemi, SHEET, flat, unfolded, labels, metadata, _ATLAS)
        panels[hemi] = [(item, view) for item in unfolded]
    title = "On the sheet's mid-thickness surface"
    job.figure(unfolded_figure(panels), title, UNFOLDED_CAPTION, space=SHEET, desc="maps")
    if maps:
        job.methods(
            "Maps were interpolated at the vertices of the mid-thickness surface of the pyramidal "
            "layer."
        )
