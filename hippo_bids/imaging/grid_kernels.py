"""The compiled loops of ``regrid`` and ``banded``. Arrays are C-contiguous."""

from __future__ import annotations

from typing import Any

import numba
import numpy as np

from hippo_bids.core.image import Array


@numba.njit(cache=True, nogil=True, inline="always")
def _source_of(to_voxel: Array, i: int, j: int, k: int, shape: Any) -> tuple:
    """Whether a voxel maps between the source's first and last voxel centres, and where."""
    x = to_voxel[0, 0] * i + to_voxel[0, 1] * j + to_voxel[0, 3] + to_voxel[0, 2] * k
    y = to_voxel[1, 0] * i + to_voxel[1, 1] * j + to_voxel[1, 3] + to_voxel[1, 2] * k
    z = to_voxel[2, 0] * i + to_voxel[2, 1] * j + to_voxel[2, 3] + to_voxel[2, 2] * k
    is_inside = (0 <= x <= shape[0] - 1) & (0 <= y <= shape[1] - 1) & (0 <= z <= shape[2] - 1)
    return is_inside, x, y, z


@numba.njit(cache=True, nogil=True, inline="always")
def _trilinear(volume: Array, x: float, y: float, z: float) -> float:
    # Unsigned indices spare the test for negative ones.
    x0, y0, z0 = np.uint64(int(x)), np.uint64(int(y)), np.uint64(int(z))
    x1 = np.uint64(min(int(x) + 1, volume.shape[0] - 1))
    y1 = np.uint64(min(int(y) + 1, volume.shape[1] - 1))
    z1 = np.uint64(min(int(z) + 1, volume.shape[2] - 1))
    u, v, w = x - int(x), y - int(y), z - int(z)
    a = (1 - w) * volume[x0, y0, z0] + w * volume[x0, y0, z1]
    b = (1 - w) * volume[x0, y1, z0] + w * volume[x0, y1, z1]
    c = (1 - w) * volume[x1, y0, z0] + w * volume[x1, y0, z1]
    d = (1 - w) * volume[x1, y1, z0] + w * volume[x1, y1, z1]
    return (1 - u) * ((1 - v) * a + v * b) + u * ((1 - v) * c + v * d)


@numba.njit(cache=True, nogil=True, fastmath={"contract"})
def linear_on_grid(volume: Array, to_voxel: Array, values: Array) -> None:
    for i in range(values.shape[0]):
        for j in range(values.shape[1]):
            for k in range(values.shape[2]):
                is_inside, x, y, z = _source_of(to_voxel, i, j, k, volume.shape)
                values[i, j, k] = _trilinear(volume, x, y, z) if is_inside else 0


@numba.njit(cache=True, nogil=True)
def nearest_on_grid(mask: Array, to_voxel: Array, values: Array) -> None:
    for i in range(values.shape[0]):
        for j in range(values.shape[1]):
            for k in range(values.shape[2]):
                is_inside, x, y, z = _source_of(to_voxel, i, j, k, mask.shape)
                values[i, j, k] = is_inside and mask[int(x + 0.5), int(y + 0.5), int(z + 0.5)]


@numba.njit(cache=True, nogil=True, fastmath={"contract"})
def banded_product(weights: Array, firsts: Array, stacks: Array, products: Array) -> None:
    """Row i of each product is the weighted sum of a stack's rows from ``firsts[i]`` on."""
    for index in range(len(stacks)):
        for i in range(len(weights)):
            total = products[index, i]
            for k in range(len(total)):
                total[k] = 0
            for tap in range(weights.shape[1]):
                row, weight = stacks[index, firsts[i] + tap], weights[i, tap]
                for k in range(len(total)):
                    total[k] += weight * row[k]
