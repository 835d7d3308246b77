"""Deformable registration of both medial temporal lobes to a template."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from hippo_bids.core.box import window_around
from hippo_bids.core.image import CUBE_CORNERS, Array, Grid, Image, transform_points
from hippo_bids.imaging.registration.deformable import (
    FEWEST_VOXELS,
    deform,
)
from hippo_bids.imaging.regrid import blurred_to
from hippo_bids.imaging.resample import sample
from hippo_bids.spaces.warp import Warp

# Both hippocampi and about 18 mm around them, in MNI152NLin2009aSym: a lower corner and the size.
_BOX_CORNER_MM = np.array([-57.0, -62.0, -48.0])
_BOX_SIZE_MM = np.array([114.0, 75.0, 75.0])
_VOXEL_MM = 1.5
_CONTRAST_BINS = 16
# The ventricles and the scalp at the box's edge say little about the hippocampi.
_CENTRAL_WINDOW = (slice(12, -12), slice(10, -10), slice(12, -12))


@dataclass(frozen=True, eq=False)
class Registration:
    """The result of `register_to_template`.

    Attributes
    ----------
    warp
        The transform between the template and the scan.
    aligned
        The warped scan at 1.5 mm in the box around both hippocampi, scaled to 0–1.
    affine_match
        The correlation of the high-pass filtered scan and template around the hippocampi, after the
        affine transform alone.
    match
        The same correlation after the deformation. Real scans reach about 0.94.
    """

    warp: Warp
    aligned: Image
    affine_match: float
    match: float


def _box(mni_to_template: Array) -> Grid:
    """A grid aligned with the template's world axes, since ITK cannot store a sheared field."""
    corners_mm = transform_points(mni_to_template, _BOX_CORNER_MM + CUBE_CORNERS * _BOX_SIZE_MM)
    low, high = corners_mm.min(axis=0), corners_mm.max(axis=0)
    affine = np.diag([_VOXEL_MM] * 3 + [1.0])
    affine[:3, 3] = low
    return Grid(tuple(max(FEWEST_VOXELS, round(size / _VOXEL_MM)) for size in high - low), affine)


def _sample_normalised(image: Image, points_mm: Array) -> Array:
    """Sample at the box's resolution and scale to 0–1 by percentiles, to ignore bright vessels."""
    image = image.canonical()
    near = image.crop(window_around(image.grid, points_mm.reshape(-1, 3), 3 * _VOXEL_MM))
    values = sample(blurred_to(near, _VOXEL_MM), points_mm)
    if np.isnan(values).all():
        return np.zeros_like(values)
    low, high = np.nanpercentile(values, [0.1, 99.5])
    return np.clip(np.nan_to_num((values - low) / (high - low or 1)), 0, 1).astype(np.float32)


def _correlation(first: Array, second: Array) -> float:
    """The correlation of the high-pass filtered images, which is insensitive to a bias field."""
    first, second = ((a - ndimage.gaussian_filter(a, 6))[_CENTRAL_WINDOW] for a in (first, second))
    return float((first * second).sum() / (np.linalg.norm(first) * np.linalg.norm(second) + 1e-12))


def _in_contrast_of(scan: Array, template: Array) -> Array:
    """Give the template the scan's contrast: the scan's mean per bin of template intensity."""
    edges = np.unique(np.quantile(template[_CENTRAL_WINDOW], np.linspace(0, 1, _CONTRAST_BINS + 1)))
    bins = np.digitize(template[_CENTRAL_WINDOW], edges[1:-1])
    used = np.unique(bins)
    own, other = (ndimage.mean(values[_CENTRAL_WINDOW], bins, used) for values in (template, scan))
    return np.interp(template, own, other).astype(np.float32)


def register_to_template(
    t1w: Image, template: Image, mni_to_scan: Array, mni_to_template: Array, is_t1w: bool = True
) -> Registration:
    """Register a scan to a template around both hippocampi.

    The method is DIPY's symmetric diffeomorphic registration (SyN) with local cross-correlation.

    Parameters
    ----------
    t1w
        The participant's 3D structural scan.
    template
        The template's 3D T1w image.
    mni_to_scan
        The affine (4, 4) from MNI152NLin2009aSym to the scan's world coordinates, in mm.
    mni_to_template
        The affine (4, 4) from MNI152NLin2009aSym to the template's world coordinates, in mm.
    is_t1w
        Whether the scan is T1-weighted. If not, the template's intensities are first mapped to the
        scan's contrast.

    Returns
    -------
    Registration
        The transform, the warped scan and their correlation with the template.

    References
    ----------
    Avants et al. 2008, Medical Image Analysis 12:26.
    """
    box, template_to_scan = _box(mni_to_template), mni_to_scan @ np.linalg.inv(mni_to_template)
    points_mm = box.points_mm()
    fixed = _sample_normalised(template, points_mm)
    moving = _sample_normalised(t1w, transform_points(template_to_scan, points_mm))
    if not is_t1w:
        fixed = _in_contrast_of(moving, fixed)
    forward, backward = (Image(_VOXEL_MM * field, box.affine) for field in deform(fixed, moving))
    warp = Warp(template_to_scan, forward, backward)
    aligned = _sample_normalised(t1w, warp.to_scan(points_mm))
    return Registration(
        warp, Image(aligned, box.affine), _correlation(fixed, moving), _correlation(fixed, aligned)
    )
