"""Rigid registration of a high-resolution scan where it matters: around the hippocampi."""

from __future__ import annotations

import numpy as np
from scipy import ndimage

from hippo_bids.core.image import Array, Image
from hippo_bids.imaging.filters import local_contrast
from hippo_bids.imaging.registration.matching import AffineMatcher
from hippo_bids.imaging.registration.structural import Aligned
from hippo_bids.imaging.regrid import coarsen

_LEVELS_MM = (3.0, 1.8, 1.0)
_RADII_MM = np.array([22, 34, 24])
_MARGIN_MM = 12.0
_LEAST_SHARED_MM3 = 6000
# A smaller gain in correlation is no evidence that the head moved.
_LEAST_GAIN = 0.004


def align_near(reference: Image, scan: Image, centres_mm: Array) -> Aligned:
    """Refine the alignment of the headers, in an ellipsoid about each of ``centres_mm`` (n, 3).

    The match is 0 if the scan covers too little of them.
    """
    corners_mm = np.vstack([centres_mm + sign * (_RADII_MM + _MARGIN_MM) for sign in (-1, 1)])
    pose, sign, match, unmoved = np.eye(4), 0, 0.0, 0.0
    for voxel_mm in _LEVELS_MM:
        fixed = local_contrast(coarsen(reference, corners_mm, voxel_mm))
        coarse = coarsen(scan, corners_mm, voxel_mm)
        # Filling what was not scanned keeps the slab's edge from having a contrast of its own.
        is_scanned = coarse.data != 0
        weights = ndimage.gaussian_filter(is_scanned.astype(np.float32), 2)
        filling = ndimage.gaussian_filter(coarse.data, 2) / np.maximum(weights, 1e-6)
        moving = local_contrast(coarse.with_data(np.where(is_scanned, coarse.data, filling)))
        to_scan = np.linalg.solve(coarse.affine, pose @ fixed.affine)
        inner = ndimage.binary_erosion(is_scanned, iterations=round(3 / voxel_mm))
        region = ndimage.affine_transform(inner, to_scan, order=0) & (fixed.data != 0)
        offsets = (fixed.grid.to_world(np.argwhere(region)) - centres_mm[:, None]) / _RADII_MM
        region[region] = (np.square(offsets).sum(axis=-1) < 1).any(axis=0)
        if region.sum() * voxel_mm**3 < _LEAST_SHARED_MM3 or not moving.data.any():
            return Aligned(scan, np.eye(4), 0.0)
        trials: list[tuple[float, float, int, Array]] = []
        for polarity in [sign] if sign else [1, -1]:
            matcher = AffineMatcher(fixed.with_data(polarity * fixed.data), region, is_rigid=True)
            refined = matcher.refine(moving, pose, steps=15)
            after, before = (matcher.correlation(moving, at) for at in (refined, np.eye(4)))
            trials.append((after, before, polarity, refined))
        match, unmoved, sign, pose = max(trials, key=lambda trial: trial[0])
    to_reference = np.linalg.inv(pose) if match > unmoved + _LEAST_GAIN else np.eye(4)
    return Aligned(Image(scan.data, to_reference @ scan.affine), to_reference, sign * match)
