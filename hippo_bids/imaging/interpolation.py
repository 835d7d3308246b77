"""Cubic B-spline interpolation, several times faster than SciPy's general routine."""

from __future__ import annotations

from typing import Any

import numba
import numpy as np
from scipy import ndimage

from hippo_bids.core.image import Array

_PAD = 2


def spline_coefficients(volume: Array, interpolating: bool = True) -> Array:
    """Coefficients for :func:`evaluate_spline`, with the edges mirrored.

    Without ``interpolating``, the spline smooths by the same amount wherever it is sampled,
    which keeps a registration from preferring whole-voxel shifts.
    """
    if interpolating:
        volume = ndimage.spline_filter(volume, output=np.float32, mode="reflect")
    return np.pad(np.ascontiguousarray(volume, dtype=np.float32), _PAD, mode="symmetric")


def evaluate_spline(coefficients: Array, indices: Array) -> Array:
    """Values at voxel indices (n, 3); beyond the field of view, those at its edge."""
    values = np.empty(len(indices), np.float32)
    _evaluate(coefficients, np.ascontiguousarray(indices, dtype=np.float32), values)
    return values


def is_inside(indices: Array, shape: tuple[int, ...], margin: float = 0.0) -> Array:
    """Which voxel indices (n, 3) lie at least ``margin`` voxels within the field of view."""
    inside = np.ones(len(indices), bool)
    for axis, size in enumerate(shape[:3]):
        inside &= np.abs(indices[:, axis] - (size - 1) / 2) <= size / 2 - margin
    return inside


@numba.njit(cache=True, nogil=True, fastmath=True)
def _taps(position: Any, padded_size: int) -> tuple:
    position = min(max(position, np.float32(-0.5)), np.float32(padded_size - 2 * _PAD - 0.5))
    first = np.uint64(position + np.float32(_PAD - 1))
    after = np.float32(position + np.float32(_PAD - 1) - np.float32(first))
    before = np.float32(1) - after
    sixth, half, two_thirds = np.float32(1 / 6), np.float32(0.5), np.float32(2 / 3)
    return first, (
        sixth * before * before * before,
        two_thirds - after * after * (np.float32(1) - half * after),
        two_thirds - before * before * (np.float32(1) - half * before),
        sixth * after * after * after,
    )


@numba.njit(cache=True, nogil=True, fastmath=True)
def _evaluate(coefficients: Array, indices: Array, values: Array) -> None:
    size_x, size_y, size_z = coefficients.shape
    for point in range(len(values)):
        x, weights_x = _taps(indices[point, 0], size_x)
        y, weights_y = _taps(indices[point, 1], size_y)
        z, weights_z = _taps(indices[point, 2], size_z)
        total = np.float32(0)
        for i in range(4):
            for j in range(4):
                line = np.float32(0)
                for k in range(4):
                    # Unsigned indices spare the test for negative ones.
                    at = (x + np.uint64(i), y + np.uint64(j), z + np.uint64(k))
                    line += weights_z[k] * coefficients[at]
                total += weights_x[i] * weights_y[j] * line
        values[point] = total
