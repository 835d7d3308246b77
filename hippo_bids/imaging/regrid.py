"""Smoothing and affine resampling of whole heads, as SciPy does them but several times faster."""

from __future__ import annotations

import numpy as np
from nibabel.affines import from_matvec

from hippo_bids.core.box import window_around
from hippo_bids.core.image import Array, Grid, Image
from hippo_bids.imaging import grid_kernels
from hippo_bids.imaging.banded import Band
from hippo_bids.imaging.downsample import SIGMA_PER_VOXEL
from hippo_bids.imaging.filters import gaussian_matrix

_SLICES_AT_ONCE = 8
# NIfTI stores the last axis slowest, so masks are computed with their axes reversed.
_REVERSED_AXES = np.eye(4)[[2, 1, 0, 3]]


def _contiguous(values: Array, dtype: type) -> Array:
    """Numba compiles a kernel again for an array that is read-only."""
    return np.require(values, dtype, ["C", "W"])


def smoothed(volume: Array, sigma_voxels: float | Array, truncate: float = 4.0) -> Array:
    """``filters.gaussian`` for a narrow kernel on a large volume, in less time and memory."""
    first, second, third = (
        Band(gaussian_matrix(size, float(sigma), "reflect", truncate))
        for size, sigma in zip(volume.shape, np.broadcast_to(sigma_voxels, 3), strict=True)
    )
    filtered = first(volume.reshape(1, len(volume), -1)).reshape(volume.shape)
    # Each plane stays in the cache for the other two axes.
    for plane in filtered:
        plane[...] = third(second(plane[None]).swapaxes(1, 2))[0].T
    return filtered


def transformed(volume: Array, to_voxel: Array, shape: tuple[int, ...]) -> Array:
    """Trilinear values as float32, and zero beyond the volume's outermost voxel centres.

    ``to_voxel`` (4, 4) takes the indices of the result to those of ``volume``.
    """
    values = np.empty(shape, np.float32)
    volume, to_voxel = _contiguous(volume, np.float32), _contiguous(to_voxel, float)
    grid_kernels.linear_on_grid(volume, to_voxel, values)
    return values


def nearest_mask(mask: Image, grid: Grid) -> Image:
    """A mask on another grid, by nearest neighbour."""
    to_voxel = np.linalg.solve(mask.affine, grid.affine) @ _REVERSED_AXES
    values = np.empty(grid.shape[::-1], bool)
    grid_kernels.nearest_on_grid(_contiguous(mask.data, bool), to_voxel, values)
    return Image(values.T, grid.affine)


def probable_mask(probability: Image, grid: Grid) -> Image:
    """Where a probability map exceeds one half, once it is interpolated onto another grid."""
    volume = _contiguous(probability.data, np.float32)
    values = np.empty(grid.shape[::-1], bool)
    for start in range(0, len(values), _SLICES_AT_ONCE):
        slab = values[start : start + _SLICES_AT_ONCE]
        to_voxel = np.linalg.solve(probability.affine, grid.affine_from(np.array([0, 0, start])))
        slab[...] = transformed(volume, to_voxel @ _REVERSED_AXES, slab.shape) > 0.5
    return Image(values.T, grid.affine)


def blurred_to(image: Image, voxel_mm: float) -> Image:
    """As a scan with voxels of this size would see it, so that sampling it does not alias."""
    widths = np.sqrt(np.maximum((voxel_mm / image.grid.voxel_size_mm) ** 2 - 1, 0))
    return image.with_data(smoothed(image.data, SIGMA_PER_VOXEL * widths, truncate=2.5))


def coarsen(image: Image, corners_mm: Array, voxel_mm: float) -> Image:
    """Smooth and resample onto the world's axes, over the box that holds ``corners_mm``."""
    low, high = corners_mm.min(axis=0), corners_mm.max(axis=0)
    shape = np.ceil((high - low) / voxel_mm - 0.01).astype(int)
    affine = from_matvec(voxel_mm * np.eye(3), (low + high - voxel_mm * (shape - 1)) / 2)
    grid = Grid(tuple(shape), affine)
    image = image.crop(window_around(image.grid, grid.corners_mm(), voxel_mm))
    if not image.data.size:
        return Image(np.zeros(shape, np.float32), affine)
    to_voxel = np.linalg.solve(image.affine, affine)
    return Image(transformed(blurred_to(image, voxel_mm).data, to_voxel, grid.shape), affine)
