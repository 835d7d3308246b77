"""What both unfolded spaces do with the maps of other stages."""

from __future__ import annotations

from collections.abc import Sequence

from hippo_bids.core.image import Array
from hippo_bids.core.maps import ScalarMap
from hippo_bids.core.regions import Segmentation
from hippo_bids.core.surfaces import VertexMap
from hippo_bids.shape.unfolding import Sampler

CAPTION = (
    "Both sides are drawn the same way round and on one colour scale; white lines are subfield "
    "borders, named where they change, and grey has no data. The two sides should look alike."
)


def sample_maps(
    maps: Sequence[ScalarMap], points_mm: Array, segmentation: Segmentation
) -> list[VertexMap]:
    sampler = Sampler(points_mm, segmentation.mask)
    return [
        VertexMap(item.metric, item.unit, sampler(item.surface_image or item.image), item.acq)
        for item in maps
        if item.hemi == segmentation.hemi
    ]
