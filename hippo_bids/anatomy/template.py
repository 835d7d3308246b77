"""nilearn's bundled MNI152NLin2009aSym T1w, prepared for matching."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy import ndimage

from hippo_bids.core.image import Array, Image
from hippo_bids.core.threads import ordered_map
from hippo_bids.imaging.filters import local_contrast
from hippo_bids.imaging.registration.matching import AffineMatcher
from hippo_bids.imaging.regrid import coarsen
from hippo_bids.imaging.template import read_bundled_template

LEVELS_MM = (6.0, 4.0, 2.5)
_BOUNDS_MM = np.array([[-105, -140, -90], [105, 105, 115]])


@cache
def load_template() -> Image:
    """The brain-only template, with white matter near 1."""
    t1w = read_bundled_template("t1")
    return t1w.with_data(t1w.data / np.percentile(t1w.data[::3, ::3, ::3], 99))


@cache
def template_mask() -> Image:
    """The brain with its ventricles and sulci."""
    template = load_template()
    return template.with_data(template.data > 0)


@dataclass(frozen=True, eq=False)
class HeadModel:
    """What a scan may look like: a pattern to search for, and a matcher at each of the levels."""

    pattern: Image
    matchers: tuple[AffineMatcher, ...]
    interior: AffineMatcher


def _with_scalp(brain: Image, outside_mm: Array) -> Image:
    """A schematic head: dark bone, then scalp over the vault and soft tissue below it."""
    _, y, z = np.moveaxis(brain.grid.points_mm(), -1, 0)
    below = z < -25 + 0.2 * y
    scalp = np.where(below, 0.5 * (outside_mm > 7), 0.9 * ((outside_mm > 8) & (outside_mm < 16)))
    return brain.with_data(np.maximum(brain.data, scalp + 0.15 * (outside_mm < 8), dtype="f4"))


@cache
def head_models(threads: int = 1) -> tuple[HeadModel, HeadModel]:
    """A brain inside a head, and a skull-stripped one."""
    brain = coarsen(load_template(), _BOUNDS_MM, LEVELS_MM[-1])
    inside = ndimage.binary_fill_holes(brain.data > 0.2)
    depth = ndimage.distance_transform_edt(inside) - ndimage.distance_transform_edt(~inside)
    depth_mm = brain.with_data(LEVELS_MM[-1] * depth)

    def depth_at(level: Image) -> Array:
        voxels = np.moveaxis(depth_mm.grid.to_voxel(level.grid.points_mm()), -1, 0)
        return ndimage.map_coordinates(depth_mm.data, voxels, order=1, mode="nearest")

    def model(head: Image) -> HeadModel:
        coarse, middle, fine = (local_contrast(coarsen(head, _BOUNDS_MM, mm)) for mm in LEVELS_MM)
        searched = depth_at(coarse) > -6
        pattern = coarse.with_data(searched * (coarse.data - coarse.data[searched].mean()))
        thinned = np.indices(fine.data.shape).sum(axis=0) % 3 == 0
        matchers = (
            AffineMatcher(coarse, depth_at(coarse) > -3, stiffness=0.03),
            AffineMatcher(middle, depth_at(middle) > -2, stiffness=0.01),
            AffineMatcher(fine, thinned & (depth_mm.data > -3)),
        )
        return HeadModel(pattern, matchers, AffineMatcher(middle, depth_at(middle) > 14))

    head, stripped = ordered_map(model, (_with_scalp(brain, -depth_mm.data), brain), threads)
    return head, stripped
