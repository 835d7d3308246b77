"""Sinc and cubic B-spline interpolation, the latter several times faster than SciPy's."""

from __future__ import annotations

from functools import lru_cache
from typing import Any

import numba
import numpy as np
from scipy import fft, ndimage

from hippo_bids.core.image import Array, Grid, Image
from hippo_bids.core.threads import ordered_map
from hippo_bids.imaging.filters import along_axes
from hippo_bids.imaging.resample import filled

_PAD = 2
_ON_VOXEL = 0.02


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


def sinc_matrix(size: int, positions: Array) -> Array:
    """Band-limited interpolation (positions, size) of a line whose ends are mirrored."""
    cosines = np.cos(np.pi * np.outer(positions + 0.5, np.arange(size)) / size)
    cosines[:, 0] /= 2
    return (cosines @ fft.dct(np.eye(size), axis=0) / size).astype(np.float32)


@lru_cache(maxsize=32)
def _doubling_matrix(size: int) -> Array:
    doubled = sinc_matrix(size, np.arange(2 * size) / 2 - 0.25)
    coefficients = ndimage.spline_filter1d(doubled, axis=0, output=np.float32, mode="reflect")
    return np.pad(coefficients, ((_PAD, _PAD), (0, 0)), mode="symmetric")


def sample_band_limited(volume: Array, indices: Array) -> Array:
    """Values at voxel indices (n, 3), with as much noise and detail between voxels as on them.

    Midway between voxels, a cubic spline loses more than half of the noise's variance. Here the
    spline only bridges a grid that sinc interpolation has made twice as fine.
    """
    if np.abs(indices - np.rint(indices)).max(initial=0) < _ON_VOXEL:
        return evaluate_spline(spline_coefficients(volume), indices)
    matrices = [_doubling_matrix(size) for size in volume.shape]
    doubled = along_axes(matrices, np.ascontiguousarray(volume, dtype=np.float32))
    return evaluate_spline(doubled, 2 * indices + 0.5)


def nearest_values(values: Array, indices: Array) -> Array:
    """At voxel indices (n, 3); beyond the field of view, those at its edge."""
    return values[tuple(np.clip(np.rint(indices).astype(int), 0, np.array(values.shape) - 1).T)]


def interpolate_volumes(image: Image, grid: Grid, threads: int = 1) -> Image:
    """A 4D image on another grid, by cubic splines. A voxel's NaN does not spread beyond it."""
    indices = image.grid.to_voxel(grid.points_mm().reshape(-1, 3)).astype(np.float32)
    known = np.isfinite(image.data.sum(axis=3))
    nearest_known = filled(np.arange(known.size).reshape(known.shape), known)
    rows = np.empty((image.data.shape[3], len(indices)), np.float32)

    def work(index: int) -> None:
        volume = np.nan_to_num(image.data[..., index].take(nearest_known))
        rows[index] = evaluate_spline(spline_coefficients(volume), indices)

    list(ordered_map(work, range(len(rows)), threads))
    rows[:, ~(is_inside(indices, known.shape) & nearest_values(known, indices))] = np.nan
    return Image(np.moveaxis(rows.reshape(-1, *grid.shape), 0, 3), grid.affine)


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
