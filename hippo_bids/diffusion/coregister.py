"""Rigid registration whose result is checked against the headers' alignment."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal

import numpy as np
from scipy import ndimage

from hippo_bids.core.image import Array, Image, centroid_mm, transform_points
from hippo_bids.core.registration import register_rigid
from hippo_bids.diffusion.coarse import local_mean, signal_mask, spread_subset
from hippo_bids.diffusion.interpolation import evaluate_spline, is_inside, spline_coefficients

_BINS = 24
_FEWEST_POINTS = 300
# An aligned b=0 image and T1w share 0.15 nat or more.
_LEAST_SHARED_INFORMATION = 0.06
_WORTHWHILE_GAIN = 0.015


@dataclass(frozen=True, eq=False)
class Alignment:
    """``transform`` takes the fixed image's world to the moving image's.

    ``outcome`` is *registered*, *kept* when the start was as good, or *unverified* when the
    images share too little for either to be judged, in which case the start is kept too.
    """

    transform: Array
    information: float
    outcome: Literal["registered", "kept", "unverified"]


class Similarity:
    """Mutual information, in nats, between a fixed image within its mask and other images."""

    def __init__(self, fixed: Image, mask: Image) -> None:
        indices = spread_subset(mask.data & np.isfinite(fixed.data), 60_000)
        # Off the voxel centres, both images are smoothed alike under every transform.
        jitter = np.modf(indices @ np.sqrt([[2, 3, 5], [7, 11, 13], [17, 19, 23]]))[0] - 0.5
        self.points_mm = fixed.grid.to_world(indices + jitter)
        spline = spline_coefficients(np.nan_to_num(fixed.data), interpolating=False)
        self._values = evaluate_spline(spline, indices + jitter)

    def __call__(self, moving: Image, transform: Array) -> float:
        indices = moving.grid.to_voxel(transform_points(transform, self.points_mm))
        inside = is_inside(indices, moving.grid.shape)
        if np.count_nonzero(inside) < _FEWEST_POINTS:
            return 0.0
        spline = spline_coefficients(np.nan_to_num(moving.data), interpolating=False)
        pair = (self._values[inside], evaluate_spline(spline, indices[inside]))
        limits = [np.percentile(values, [0.2, 99.8]) for values in pair]
        if any(high - low <= 1e-4 * abs(high) for low, high in limits):
            return 0.0
        clipped = [np.clip(values, *limit) for values, limit in zip(pair, limits, strict=True)]
        joint = ndimage.gaussian_filter(np.histogram2d(clipped[0], clipped[1], 2 * _BINS)[0], 0.8)
        joint = joint / joint.sum() + 1e-12
        independent = joint.sum(axis=1, keepdims=True) * joint.sum(axis=0, keepdims=True)
        return float(np.sum(joint * np.log(joint / independent)))

    def overlap(self, moving: Image, transform: Array) -> float:
        indices = moving.grid.to_voxel(transform_points(transform, self.points_mm))
        return float(is_inside(indices, moving.grid.shape).mean()) if len(indices) else 0.0


def without_shading(image: Image, mask: Image) -> Image:
    """The image over its wide local mean; a surface coil's shading would hide its contrast."""
    known = mask.data & np.isfinite(image.data)
    shading = local_mean(np.nan_to_num(image.data), known, image.grid, 25.0)
    return image.with_data(image.data / np.maximum(shading, 1e-3 * np.abs(shading).max() + 1e-30))


def coregister(
    fixed: Image,
    moving: Image,
    start: Array | None = None,
    moving_centre_mm: Array | None = None,
) -> Alignment:
    """Register two 3D images of one head, of any contrasts, within the fixed image's signal.

    The search begins at ``start`` (by default the headers' alignment) and, if
    ``moving_centre_mm`` is given, also with the fixed image's centre of mass on that point.
    """
    start = np.eye(4) if start is None else start
    mask = signal_mask(fixed)
    if np.count_nonzero(mask.data) < _FEWEST_POINTS:
        return Alignment(start, 0.0, "unverified")
    fixed = without_shading(fixed, mask)
    similarity = Similarity(fixed, mask)
    voxel_mm = fixed.grid.voxel_volume_mm3 ** (1 / 3)
    # The brain's outline is among the best landmarks.
    region = mask.with_data(ndimage.binary_dilation(mask.data) & np.isfinite(fixed.data))

    def search(initial: Array, *levels: float) -> Array:
        resolutions_mm = tuple(level * voxel_mm for level in levels)
        try:
            return register_rigid(fixed, moving, region, initial, resolutions_mm)
        except RuntimeError:  # ITK's way of saying that the images do not overlap
            return initial

    def score(transform: Array) -> float:
        # Information rises by chance as the overlap shrinks.
        return similarity(moving, transform) * np.sqrt(similarity.overlap(moving, transform))

    starts = [start]
    if moving_centre_mm is not None:
        centred = start.copy()
        centred[:3, 3] += moving_centre_mm - transform_points(start, centroid_mm(mask))
        if np.linalg.norm(centred - start) > 4 * voxel_mm:
            starts.append(centred)
    rough = [search(initial, 4, 2) for initial in starts]
    if len(rough) > 1 and score(rough[1]) < 1.1 * score(rough[0]):
        rough.pop()
    found = search(max([rough[-1], start], key=score), 1)

    before, after = similarity(moving, start), similarity(moving, found)
    if max(before, after) < _LEAST_SHARED_INFORMATION:
        return Alignment(start, before, "unverified")
    if score(found) < (1 + _WORTHWHILE_GAIN) * score(start):
        return Alignment(start, before, "kept")
    return Alignment(found, after, "registered")
