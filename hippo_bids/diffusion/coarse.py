"""Small copies of whole-head images, on which everything global is estimated."""

from __future__ import annotations

import numpy as np
from scipy import ndimage

from hippo_bids.core.box import window_around
from hippo_bids.core.image import Array, Grid, Image

_FEWEST_VOXELS = 16
_BRAIN_DEPTH_MM = 55.0


def along_axes(matrices: list[Array], volume: Array) -> Array:
    """Multiply each axis of a 3D array by its matrix (new size, old size)."""
    first, second, third = matrices
    volume = (first @ volume.reshape(len(volume), -1)).reshape(-1, *volume.shape[1:])
    return second @ volume @ third.T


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
        self._matrices = []
        for size, count, start, step in zip(sizes, counts, starts, steps, strict=True):
            distances = np.arange(size) - (start + step * np.arange(count))[:, None]
            weights = np.exp(-0.5 * (distances / (0.45 * step if step > 1 else 0.01)) ** 2)
            weights[weights < 1e-6] = 0
            self._matrices.append((weights / weights.sum(1, keepdims=True)).astype(np.float32))

    def __call__(self, volume: Array) -> Array:
        return along_axes(self._matrices, np.ascontiguousarray(volume, dtype=np.float32))


def reduced(image: Image, voxel_size_mm: float) -> Image:
    """A 3D image at about this voxel size, with the nearest value for NaN."""
    reducer = Reducer(image.grid, voxel_size_mm)
    known = np.isfinite(image.data)
    data = filled(image.data, known) if known.any() else np.zeros(known.shape)
    return Image(reducer(data), reducer.grid.affine)


def signal_mask(b0: Image, share: float = 0.14) -> Image:
    """The brain, or the specimen: the large connected parts that stand clear of the noise."""
    smooth = ndimage.gaussian_filter(np.nan_to_num(b0.data), 0.8)
    bright = np.percentile(smooth[smooth >= min(smooth.mean(), smooth.max())], 90)
    above = smooth > share * bright
    # Erosion cuts the bridges to the scalp and the eyes.
    core = ndimage.binary_erosion(above, iterations=2, border_value=1)
    parts, count = ndimage.label(core)
    if count == 0:
        return b0.with_data(above)
    sizes = np.bincount(parts.ravel())[1:]
    kept = np.concatenate([[False], sizes > 0.2 * sizes.max()])[parts]
    return b0.with_data(ndimage.binary_fill_holes(ndimage.binary_dilation(kept, iterations=2)))


def brain_mask(b0: Image) -> Image:
    """A tighter mask, without the scalp that lies bright under a surface coil."""
    values, head = np.nan_to_num(b0.data), signal_mask(b0).data
    shading = np.maximum(local_mean(values, head, b0.grid, 20.0), 1e-30)
    return signal_mask(b0.with_data(head * values / shading), 0.33)


def interior(mask: Image, depth_mm: float) -> Array:
    """The voxels this deep in a mask, or in a small one those of its inner part.

    Where the field of view cuts the mask, that is no surface.
    """
    if mask.data.all():
        return mask.data
    depth = ndimage.distance_transform_edt(mask.data, mask.grid.voxel_size_mm)
    return mask.data & (depth >= depth_mm * min(1.0, depth.max() / _BRAIN_DEPTH_MM))


def detail(image: Image, sigma_mm: float) -> Image:
    """The image relative to its surroundings, from −1 to 1: free of shading, and of outliers."""
    known = np.isfinite(image.data)
    values = np.where(known, image.data, 0).astype(np.float32)
    around = local_mean(values, known, image.grid, sigma_mm)
    floor = 0.3 * np.abs(values).mean() + 1e-30
    return image.with_data(known * (values - around) / (np.abs(values) + np.abs(around) + floor))


def working_grid(volume: Image, most_voxels: int = 800_000) -> Grid:
    """The part of a volume's grid that holds the head, coarsened if it has too many voxels."""
    mask = signal_mask(reduced(volume, 2 * volume.grid.voxel_size_mm.min()))
    grid = volume.grid
    if mask.data.any():
        points = mask.grid.to_world(np.argwhere(mask.data))
        grid = volume.crop(window_around(grid, points, 12.0)).grid
    voxel_mm = (np.prod(grid.shape) * grid.voxel_volume_mm3 / most_voxels) ** (1 / 3)
    return Reducer(grid, voxel_mm).grid


def filled(values: Array, known: Array) -> Array:
    """Each unknown voxel takes the value of the nearest known one; volumes may come last."""
    if known.all() or not known.any():
        return values
    nearest = ndimage.distance_transform_edt(~known, return_distances=False, return_indices=True)
    return values[tuple(nearest)]


def spread_subset(mask: Array, count: int) -> Array:
    """The indices (n, 3) of about ``count`` voxels from all over a mask, always the same ones."""
    indices = np.argwhere(mask)
    if len(indices) <= count:
        return indices
    # A draw for each voxel, so that a mask that differs by one voxel gives nearly the same set.
    draws = np.random.default_rng(0).random(mask.shape, dtype=np.float32)
    return indices[draws[mask] < count / len(indices)]


def local_mean(values: Array, weight: Array, grid: Grid, sigma_mm: float) -> Array:
    """A wide weighted Gaussian mean, which reaches into the voxels that have no weight."""
    matrices = [
        ndimage.gaussian_filter1d(np.eye(size, dtype="f4"), sigma_mm / voxel_mm, mode="constant")
        for size, voxel_mm in zip(grid.shape, grid.voxel_size_mm, strict=True)
    ]
    weight = weight.astype(np.float32)
    overall = np.sum(values * weight) / max(weight.sum(), 1e-9)
    total = along_axes(matrices, (values * weight).astype(np.float32))
    return (total + 1e-4 * overall) / (along_axes(matrices, weight) + 1e-4)
