"""Deformable registration of both medial temporal lobes to a template."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from hippo_bids.core.box import window_around
from hippo_bids.core.image import CUBE_CORNERS, Array, Grid, Image, transform_points
from hippo_bids.imaging.downsample import blurred_to
from hippo_bids.imaging.registration.deformable import (
    FEWEST_VOXELS,
    deform,
)
from hippo_bids.imaging.resample import sample
from hippo_bids.spaces.warp import Warp

# Both hippocampi and about 18 mm round them, in MNI152NLin2009aSym: a lower corner and the size.
_BOX_CORNER_MM = np.array([-57.0, -62.0, -48.0])
_BOX_SIZE_MM = np.array([114.0, 75.0, 75.0])
_VOXEL_MM = 1.5
_CONTRAST_BINS = 16
# The ventricles and the scalp at the box's edge say little about the hippocampi.
_JUDGED = (slice(12, -12), slice(10, -10), slice(12, -12))


@dataclass(frozen=True, eq=False)
class Registration:
    """``aligned`` is the scan seen through the warp, in the box.

    The matches are correlations with the template round the hippocampi, after the affine
    alone and after the warp.
    """

    warp: Warp
    aligned: Image
    affine_match: float
    match: float


def _box(mni_to_template: Array) -> Grid:
    """Along the template's world axes, since ITK stores no sheared field."""
    corners_mm = transform_points(mni_to_template, _BOX_CORNER_MM + CUBE_CORNERS * _BOX_SIZE_MM)
    low, high = corners_mm.min(axis=0), corners_mm.max(axis=0)
    affine = np.diag([_VOXEL_MM] * 3 + [1.0])
    affine[:3, 3] = low
    return Grid(tuple(max(FEWEST_VOXELS, round(size / _VOXEL_MM)) for size in high - low), affine)


def _seen_at(image: Image, points_mm: Array) -> Array:
    """Values at the box's resolution, from 0 to 1, so that a bright vessel sets no scale."""
    image = image.canonical()
    near = image.crop(window_around(image.grid, points_mm.reshape(-1, 3), 3 * _VOXEL_MM))
    values = sample(blurred_to(near, _VOXEL_MM), points_mm)
    if np.isnan(values).all():
        return np.zeros_like(values)
    low, high = np.nanpercentile(values, [0.1, 99.5])
    return np.clip(np.nan_to_num((values - low) / (high - low or 1)), 0, 1).astype(np.float32)


def _match(first: Array, second: Array) -> float:
    """Of the detail only, which a bias field leaves alone."""
    first, second = ((a - ndimage.gaussian_filter(a, 6))[_JUDGED] for a in (first, second))
    return float((first * second).sum() / (np.linalg.norm(first) * np.linalg.norm(second) + 1e-12))


def _in_contrast_of(scan: Array, template: Array) -> Array:
    """Each of the template's intensities becomes the scan's mean where the template has it."""
    edges = np.unique(np.quantile(template[_JUDGED], np.linspace(0, 1, _CONTRAST_BINS + 1)))
    bins = np.digitize(template[_JUDGED], edges[1:-1])
    used = np.unique(bins)
    own, other = (ndimage.mean(values[_JUDGED], bins, used) for values in (template, scan))
    return np.interp(template, own, other).astype(np.float32)


def register_to_template(
    t1w: Image, template: Image, mni_to_scan: Array, mni_to_template: Array, is_t1w: bool = True
) -> Registration:
    """Symmetric diffeomorphic registration by local cross-correlation (SyN), round the hippocampi.

    The two affines place MNI152NLin2009aSym in each image's world, and so give the start.
    Unless ``is_t1w``, the template is first given the contrast of the scan.

    Avants et al. 2008, Medical Image Analysis 12:26, as implemented in DIPY.
    """
    box, template_to_scan = _box(mni_to_template), mni_to_scan @ np.linalg.inv(mni_to_template)
    points_mm = box.points_mm()
    fixed = _seen_at(template, points_mm)
    moving = _seen_at(t1w, transform_points(template_to_scan, points_mm))
    if not is_t1w:
        fixed = _in_contrast_of(moving, fixed)
    forward, backward = (Image(_VOXEL_MM * field, box.affine) for field in deform(fixed, moving))
    warp = Warp(template_to_scan, forward, backward)
    aligned = _seen_at(t1w, warp.to_scan(points_mm))
    return Registration(
        warp, Image(aligned, box.affine), _match(fixed, moving), _match(fixed, aligned)
    )
