"""Where the head and the brain lie in a b=0 image."""

from __future__ import annotations

import numpy as np
from scipy import ndimage

from hippo_bids.core.box import window_around
from hippo_bids.core.image import Array, Grid, Image, voxel_centres_mm
from hippo_bids.imaging.downsample import Reducer, reduced
from hippo_bids.imaging.filters import local_mean

_BRAIN_DEPTH_MM = 55.0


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


def working_grid(volume: Image, most_voxels: int = 800_000) -> Grid:
    """The part of a volume's grid that holds the head, coarsened if it has too many voxels."""
    mask = signal_mask(reduced(volume, 2 * volume.grid.voxel_size_mm.min()))
    grid = volume.grid
    if mask.data.any():
        points = voxel_centres_mm(mask)
        grid = volume.crop(window_around(grid, points, 12.0)).grid
    voxel_mm = (np.prod(grid.shape) * grid.voxel_volume_mm3 / most_voxels) ** (1 / 3)
    return Reducer(grid, voxel_mm).grid


def spread_subset(mask: Array, count: int) -> Array:
    """The indices (n, 3) of about ``count`` voxels from all over a mask, always the same ones."""
    indices = np.argwhere(mask)
    if len(indices) <= count:
        return indices
    # A draw for each voxel, so that a mask that differs by one voxel gives nearly the same set.
    draws = np.random.default_rng(0).random(mask.shape, dtype=np.float32)
    return indices[draws[mask] < count / len(indices)]


def largest_piece(mask: Array) -> Array:
    """The largest connected component of a boolean array; empty if the array is."""
    pieces = ndimage.label(mask)[0]
    return pieces == 1 + np.bincount(pieces.ravel(), minlength=2)[1:].argmax()
