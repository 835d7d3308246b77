"""Maps on the shape model's rectangle, and their profile by lamella."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

from hippo_bids.core.maps import ScalarMap
from hippo_bids.core.regions import Segmentation
from hippo_bids.core.surfaces import VertexMap
from hippo_bids.io.derivatives.lamella_profile import write_profile
from hippo_bids.io.derivatives.unfolded import ARMM, write_unfolded
from hippo_bids.reports.participant.shape import UNFOLDED_CAPTION, unfolded_figure
from hippo_bids.reports.unfolded import UnfoldedView
from hippo_bids.shape.side import CORE, FLAT, SideShape
from hippo_bids.shape.summaries import lamella_profile
from hippo_bids.shape.unfolding import sample_maps
from hippo_bids.workflows.job import Job
from hippo_bids.workflows.stages.shape.results import mask_name

_DESCRIPTION = (
    "Shape measures, and each map's mean along the inner half of both spokes, away from the "
    "boundary. Vertices that a map does not cover are NaN."
)
_PROFILE_COLUMNS = {
    "lamella": {"Description": "Number in the label image, from 1 at the anterior end."},
    "position_mm": {
        "Description": "The position of the lamella's centre along the long axis.",
        "Units": "mm",
    },
    "u": {"Description": "That position as a fraction of the length of the long axis."},
    "value": {
        "Description": (
            "The area-weighted mean over the lamella's part of the medial surface; for volume, "
            "the total."
        )
    },
}


def unfold_on_models(
    job: Job,
    sides: Mapping[str, SideShape],
    segmentations: Mapping[str, Segmentation],
    maps: Sequence[ScalarMap],
) -> None:
    profile, panels = [], {}
    view = UnfoldedView(FLAT)

    def unfold(side: SideShape) -> list[VertexMap]:
        hemi = side.hemi
        unfolded = side.maps + sample_maps(maps, side.core_points, segmentations[hemi])
        metadata = {"Description": _DESCRIPTION, "Sources": [mask_name(job, hemi)]}
        labels, caveat = side.subfields.get(CORE), job.visit.subfield_caveat
        write_unfolded(job.outputs, hemi, ARMM, FLAT, unfolded, labels, metadata, caveat)
        return unfolded

    for (hemi, side), unfolded in zip(
        sides.items(), job.in_threads(unfold, sides.values()), strict=True
    ):
        profile += lamella_profile(side, unfolded)
        panels[hemi] = [(m, view.with_labels(side.subfields_of(m.metric))) for m in unfolded]
    parameters = {
        "LamellaSpacing": job.settings.shape.lamella_spacing,
        "Sources": [mask_name(job, hemi) for hemi in sides],
    }
    write_profile(job.outputs, profile, _PROFILE_COLUMNS | parameters)
    job.figure(
        unfolded_figure(panels), "On the medial surface", UNFOLDED_CAPTION, space=ARMM, desc="maps"
    )
    if maps:
        job.methods(
            "Maps were projected onto the medial surface by averaging them along the inner half "
            "of the superior and inferior spoke at each vertex, at least 1 mm from the "
            "hippocampal boundary."
        )
