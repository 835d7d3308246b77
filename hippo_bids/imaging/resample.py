"""Interpolation of 3D images at world points and onto grids."""

from __future__ import annotations

import numpy as np
from scipy import ndimage

from hippo_bids.core.box import window_around
from hippo_bids.core.image import Array, Grid, Image, transform_points

# The cubic spline's prefilter has decayed to 1e-5 at this distance.
SPLINE_MARGIN_VOXELS = 9


def sample(image: Image, points_mm: Array, order: int = 1, fill: float = np.nan) -> Array:
    """Values at points (..., 3), ``fill`` outside the field of view.

    Order 0 keeps the data type and needs a ``fill`` that it can hold. NaN voxels spread to their
    neighbours at order 1 and are not allowed at higher orders.
    """
    flat_points = points_mm.reshape(-1, 3)
    values = np.full(len(flat_points), fill, dtype=image.data.dtype if order == 0 else np.float32)
    # One row an axis: NumPy is several times slower along a last axis of three.
    indices = image.grid.to_voxel(flat_points).T.copy()
    inside = ((indices >= -0.5) & (indices < np.array(image.grid.shape)[:, None] - 0.5)).all(axis=0)
    if inside.any():
        indices = indices if inside.all() else np.compress(inside, indices, axis=1)
        extremes_mm = image.grid.to_world(np.array([indices.min(axis=1), indices.max(axis=1)]))
        margin_mm = (SPLINE_MARGIN_VOXELS if order > 1 else 1) * image.grid.voxel_size_mm.max()
        window = window_around(image.grid, extremes_mm, margin_mm)
        indices -= [[axis.start] for axis in window]
        values[inside] = ndimage.map_coordinates(
            image.data[window], indices, output=values.dtype, order=order, mode="nearest"
        )
    return values.reshape(points_mm.shape[:-1])


def resample(
    image: Image,
    grid: Grid,
    grid_to_image: Array | None = None,
    order: int = 1,
    fill: float = np.nan,
) -> Image:
    """``image`` on ``grid``; ``grid_to_image`` takes the grid's world to the image's world."""
    affine = grid.affine if grid_to_image is None else grid_to_image @ grid.affine
    indices = np.moveaxis(np.indices(grid.shape, dtype=np.float32), 0, -1)
    return Image(sample(image, transform_points(affine, indices), order, fill), grid.affine)


def resample_labels(labels: Image, grid: Grid, grid_to_image: Array | None = None) -> Image:
    """Nearest-neighbour resampling of labels or a mask, zero outside."""
    return resample(labels, grid, grid_to_image, order=0, fill=0)


def filled(values: Array, known: Array) -> Array:
    """Each unknown voxel takes the value of the nearest known one; volumes may come last."""
    if known.all() or not known.any():
        return values
    nearest = ndimage.distance_transform_edt(~known, return_distances=False, return_indices=True)
    return values[tuple(nearest)]
