"""Padded boxes around a structure."""

from __future__ import annotations

import numpy as np

from hippo_bids.core.image import Array, Grid, Image

# Keeps a box's size from depending on the float32 rounding of a NIfTI affine.
_ROUNDING_VOXELS = 1e-3


def window_around(grid: Grid, points_mm: Array, padding_mm: float = 0.0) -> tuple[slice, ...]:
    """The slices of ``grid`` that hold the points (n, 3); empty where they lie outside it."""
    indices = grid.to_voxel(points_mm)
    padding = padding_mm / grid.voxel_size_mm
    first = np.floor(indices.min(axis=0) - padding + _ROUNDING_VOXELS)
    last = np.ceil(indices.max(axis=0) + padding - _ROUNDING_VOXELS)
    starts, stops = np.clip(first, 0, grid.shape), np.clip(last + 1, 0, grid.shape)
    return tuple(slice(int(start), int(stop)) for start, stop in zip(starts, stops, strict=True))


def box_around(mask: Image, padding_mm: float, voxel_size_mm: float | Array) -> Grid:
    """A grid along the mask's own axes, in RAS order, that holds the mask and its padding.

    At the mask's voxel size, the box's voxels coincide with the mask's.
    """
    mask = mask.canonical()
    indices = np.argwhere(mask.data)
    padding = np.ceil(padding_mm / mask.grid.voxel_size_mm - _ROUNDING_VOXELS)
    low_edge = indices.min(axis=0) - padding - 0.5
    extent = indices.max(axis=0) + padding + 0.5 - low_edge
    step = voxel_size_mm / mask.grid.voxel_size_mm
    box_to_mask = np.diag([*step, 1.0])
    box_to_mask[:3, 3] = low_edge + step / 2
    shape = np.ceil(extent / step - _ROUNDING_VOXELS)
    return Grid(tuple(int(size) for size in shape), mask.affine @ box_to_mask)
