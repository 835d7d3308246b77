"""Downsampling along an image's own axes."""

from __future__ import annotations

import numpy as np

from hippo_bids.core.image import Array, Grid, Image
from hippo_bids.imaging.banded import SeparableMap
from hippo_bids.imaging.resample import filled

_FEWEST_VOXELS = 16
# The Gaussian against aliasing has a FWHM of about one new voxel.
SIGMA_PER_VOXEL = 0.45


class Reducer:
    """Smooths volumes of one grid and keeps about one voxel in each ``voxel_size_mm``.

    The new grid has the old one's centre. Axes that are already short keep their voxels.
    """

    def __init__(self, grid: Grid, voxel_size_mm: float | Array) -> None:
        sizes = np.array(grid.shape)
        steps = np.clip(
            voxel_size_mm / grid.voxel_size_mm, 1, np.maximum(sizes / _FEWEST_VOXELS, 1)
        )
        steps = np.where(steps < 1.1, 1.0, steps.round(2))
        counts = np.floor(sizes / steps + 0.01).astype(int)
        starts = (sizes - 1 - (counts - 1) * steps) / 2
        to_old = np.diag([*steps, 1.0])
        to_old[:3, 3] = starts
        self.grid = Grid(tuple(int(count) for count in counts), grid.affine @ to_old)
        self._matrices: list[Array | None] = []
        for size, count, start, step in zip(sizes, counts, starts, steps, strict=True):
            distances = np.arange(size) - (start + step * np.arange(count))[:, None]
            weights = np.exp(
                -0.5 * (distances / (SIGMA_PER_VOXEL * step if step > 1 else 0.01)) ** 2
            )
            weights[weights < 1e-6] = 0
            matrix = (weights / weights.sum(1, keepdims=True)).astype(np.float32)
            self._matrices.append(matrix if step > 1 else None)
        self._forward, self._reversed = map(SeparableMap, (self._matrices, self._matrices[::-1]))

    def __call__(self, volume: Array) -> Array:
        if all(matrix is None for matrix in self._matrices):
            return np.array(volume, np.float32, order="C")
        if abs(volume.strides[0]) < abs(volume.strides[2]):
            # It is cheaper to reorder the small result than the large input.
            stored = np.ascontiguousarray(volume.T, dtype=np.float32)
            return np.ascontiguousarray(self._reversed(stored).T)
        return self._forward(np.ascontiguousarray(volume, dtype=np.float32))


def reduced(image: Image, voxel_size_mm: float) -> Image:
    """A 3D image at about this voxel size, with the nearest value for NaN."""
    reducer = Reducer(image.grid, voxel_size_mm)
    known = np.isfinite(image.data)
    data = filled(image.data, known) if known.any() else np.zeros(known.shape)
    return Image(reducer(data), reducer.grid.affine)


def block_mean(image: Image, factors: Array) -> Image:
    """Blocks do not overlap, so an image too large to hold can be reduced slab by slab."""
    data = image.data
    for axis, factor in enumerate(factors):
        count = data.shape[axis] // factor
        along = np.moveaxis(data, axis, 0)
        total = sum(along[offset : count * factor : factor] for offset in range(factor))
        data = np.moveaxis(np.asarray(total) / np.float32(factor), 0, axis)
    blocks_to_voxels = np.diag([*factors, 1.0])
    blocks_to_voxels[:3, 3] = (factors - 1) / 2
    return Image(data, image.affine @ blocks_to_voxels)
