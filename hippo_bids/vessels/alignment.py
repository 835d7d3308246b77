"""Rigid registration of the time points, and resampling onto the grid of the first."""

from __future__ import annotations

import numpy as np
from scipy import ndimage

from hippo_bids.core.image import Array, Grid, Image
from hippo_bids.imaging.registration.same_contrast import refine_by_least_squares
from hippo_bids.imaging.resample import filled
from hippo_bids.vessels.filters import dilate, relative_to_tissue, smooth, tissue_mask

_SMOOTHING_MM = (1.2, 0.6)


def align_time_point(first: Image, later: Image, initial: Array | None = None) -> Array:
    """Register a later short echo rigidly to the first; return the transform from first to later.

    The search starts at ``initial`` and captures a few millimetres of motion. The cost is robust
    least squares, because the contrast agent changes the vessels but not the tissue.
    """
    transform = np.eye(4) if initial is None else initial
    flattened = []
    for image in (first, later):
        voxel_mm = image.grid.voxel_size_mm
        tissue = tissue_mask(image.data, voxel_mm)
        if not tissue.any():
            return transform
        flattened.append((image, relative_to_tissue(image.data, tissue, voxel_mm), tissue))
    for sigma_mm in _SMOOTHING_MM:
        blurred = []
        for image, relative, tissue in flattened:
            voxel_mm = image.grid.voxel_size_mm
            # Smoothing is one-sided at the edge of the mask, which would bias the fit towards
            # aligning the masks.
            clear = ~dilate(np.pad(~tissue, 1, constant_values=True), 1 + sigma_mm, voxel_mm)
            values = np.where(clear[1:-1, 1:-1, 1:-1], smooth(relative, sigma_mm, voxel_mm), np.nan)
            blurred.append(image.with_data(values))
        fixed, moving = blurred
        transform = refine_by_least_squares(fixed, moving, transform)
    return transform


def carry(image: Image, grid: Grid, grid_to_image: Array) -> Array:
    """Resample a real-valued image onto ``grid`` by cubic splines; NaN where it has no data."""
    to_index = np.linalg.inv(image.affine) @ grid_to_image @ grid.affine
    known = np.isfinite(image.data)
    covered = ndimage.affine_transform(
        known, to_index, output_shape=grid.shape, order=0, mode="grid-constant"
    )
    values = ndimage.affine_transform(
        filled(image.data, known), to_index, output_shape=grid.shape, mode="nearest"
    )
    return np.where(covered, values, np.nan).astype(np.float32)
