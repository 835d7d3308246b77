"""Small image filters with their sizes in millimetres."""

from __future__ import annotations

import numpy as np
from scipy import ndimage

from hippo_bids.core.image import Array
from hippo_bids.imaging.resample import filled

WIDEST_VESSEL_MM = 3.0
_VOID_SHARE = 0.25
NEIGHBOURS = np.ones((3, 3, 3), bool)


def odd_width(width_mm: float, voxel_mm: Array, at_least: int = 1) -> tuple[int, ...]:
    """The odd number of voxels along each axis that comes nearest to a width."""
    return tuple(max(at_least, 2 * int(width_mm / size / 2 + 1e-3) + 1) for size in voxel_mm)


def smooth(values: Array, sigma_mm: float, voxel_mm: Array) -> Array:
    return ndimage.gaussian_filter(values, sigma_mm / voxel_mm, truncate=3.1)


def local_mean(values: Array, weights: Array, width_mm: float, voxel_mm: Array) -> Array:
    """A weighted mean under a triangular window: cheap at any width."""
    size = odd_width(width_mm, voxel_mm, at_least=3)

    def blur(field: Array) -> Array:
        return ndimage.uniform_filter(ndimage.uniform_filter(field, size), size)

    return blur(values * weights) / np.maximum(blur(weights.astype(np.float32)), 1e-6)


def dilate(mask: Array, reach_mm: float, voxel_mm: Array) -> Array:
    return ndimage.maximum_filter(mask, odd_width(2 * reach_mm + 1e-2, voxel_mm))


def white_top_hat(values: Array, tissue: Array, voxel_mm: Array) -> Array:
    """The white top-hat transform for structures thinner than 3 mm, less its median in tissue.

    Unlike a linear high-pass filter, a top-hat gives no response at the edge between two tissues.
    """
    excess = ndimage.white_tophat(values, odd_width(WIDEST_VESSEL_MM, voxel_mm, at_least=3))
    return excess - np.median(excess[tissue])


def measured_mask(magnitude: Array) -> Array:
    """The voxels with data. One zero may be a vessel; contiguous zeros are padding or a mask."""
    is_zero = magnitude == 0
    is_blank = is_zero & (ndimage.uniform_filter(is_zero.astype(np.float32), 3) > 0.3)
    return np.isfinite(magnitude) & ~is_blank


def tissue_mask(magnitude: Array, voxel_mm: Array) -> Array:
    """The voxels that were measured and lie in no signal void wider than a vessel."""
    signal = np.nan_to_num(magnitude)
    if not (signal > 0).any():
        return np.zeros(signal.shape, bool)
    bright = smooth(signal, 0.4, voxel_mm) > _VOID_SHARE * np.percentile(signal[signal > 0], 75)
    void = ndimage.grey_opening(~bright, odd_width(WIDEST_VESSEL_MM, voxel_mm, at_least=3))
    return measured_mask(magnitude) & ~void


def relative_to_tissue(magnitude: Array, tissue: Array, voxel_mm: Array) -> Array:
    """Divide the image by its mean within about 1 cm, which removes receiver gain and coil bias."""
    whole = filled(magnitude, tissue).astype(np.float32)
    level = filled(local_mean(whole, tissue, 12.0, voxel_mm), tissue)
    return np.divide(whole, level, out=np.ones_like(whole), where=level > 0)


def keep_components(
    mask: Array, voxel_mm: Array, fewest_voxels: int = 1, shortest_mm: float = 0.0
) -> Array:
    """Keep the 26-connected components with at least the given voxel count and extent."""
    islands, _ = ndimage.label(mask, NEIGHBOURS)
    spans = [[axis.stop - axis.start - 1 for axis in box] for box in ndimage.find_objects(islands)]
    lengths_mm = np.linalg.norm(np.reshape(spans, (-1, 3)) * voxel_mm, axis=1)
    keep = (np.bincount(islands.ravel())[1:] >= fewest_voxels) & (lengths_mm >= shortest_mm)
    return np.concatenate([[False], keep])[islands]


def connected_to(mask: Array, seeds: Array) -> Array:
    """Keep the 26-connected components of the mask that contain a seed."""
    islands, count = ndimage.label(mask, NEIGHBOURS)
    keep = np.zeros(count + 1, bool)
    keep[islands[seeds & mask]] = True
    return keep[islands]
