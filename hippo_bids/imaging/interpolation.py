"""Sinc and cubic B-spline interpolation, the latter several times faster than SciPy's."""

from __future__ import annotations

from functools import lru_cache

import numpy as np
from scipy import fft, ndimage

from hippo_bids.core.image import Array, Grid, Image
from hippo_bids.core.threads import ordered_map
from hippo_bids.imaging import spline_kernels
from hippo_bids.imaging.filters import along_axes
from hippo_bids.imaging.resample import SPLINE_MARGIN_VOXELS, filled
from hippo_bids.imaging.spline_kernels import PAD

# Up to this size, a matrix product is quicker than the recursive prefilter.
_LONGEST_FOR_MATRIX = 300
_ON_VOXEL = 0.02


def spline_coefficients(volume: Array, interpolating: bool = True) -> Array:
    """Coefficients for :func:`evaluate_spline`, with the edges mirrored.

    Without ``interpolating``, the spline smooths by the same amount wherever it is sampled,
    which keeps a registration from preferring whole-voxel shifts.
    """
    if interpolating and max(volume.shape) <= _LONGEST_FOR_MATRIX:
        matrices = [_prefilter_matrix(size) for size in volume.shape]
        return along_axes(matrices, _as_floats(volume))
    if interpolating:
        volume = ndimage.spline_filter(volume, output=np.float32, mode="reflect")
    return np.pad(_as_floats(volume), PAD, mode="symmetric")


@lru_cache(maxsize=64)
def _prefilter_matrix(size: int) -> Array:
    matrix = ndimage.spline_filter1d(np.eye(size), axis=0, mode="reflect")
    matrix[np.abs(matrix) < 1e-9] = 0  # denormal numbers are slow
    return np.pad(matrix.astype(np.float32), ((PAD, PAD), (0, 0)), mode="symmetric")


def _as_floats(values: Array) -> Array:
    return np.ascontiguousarray(values, dtype=np.float32)


def evaluate_spline(coefficients: Array, indices: Array) -> Array:
    """Values at voxel indices (n, 3); beyond the field of view, those at its edge."""
    values = np.empty(len(indices), np.float32)
    spline_kernels.cubic_values(_as_floats(coefficients), _as_floats(indices.T), values)
    return values


def evaluate_linear(volume: Array, indices: Array) -> Array:
    """Trilinear values at voxel indices (n, 3); beyond the field of view, those at its edge."""
    values = np.empty(len(indices), np.float32)
    spline_kernels.linear_values(_as_floats(volume), _as_floats(indices.T), values)
    return values


def sample_cubic(image: Image, points_mm: Array, fill: float = np.nan) -> Array:
    """Cubic spline values of a finite image at points (..., 3); ``fill`` outside it."""
    indices = image.grid.to_voxel(points_mm.reshape(-1, 3)).T.copy()
    first = np.maximum(indices.min(axis=1).astype(int) - SPLINE_MARGIN_VOXELS, 0)
    last = np.maximum(indices.max(axis=1).astype(int) + SPLINE_MARGIN_VOXELS + 2, 0)
    near = image.data[tuple(map(slice, first, last))]
    if not near.size:
        return np.full(points_mm.shape[:-1], fill, np.float32)
    values = evaluate_spline(spline_coefficients(near), (indices - first[:, None]).T)
    values[~is_inside(indices.T, image.data.shape)] = fill
    return values.reshape(points_mm.shape[:-1])


def sinc_matrix(size: int, positions: Array) -> Array:
    """Band-limited interpolation (positions, size) of a line whose ends are mirrored."""
    cosines = np.cos(np.pi * np.outer(positions + 0.5, np.arange(size)) / size)
    return (fft.dct(cosines, 3) / size).astype(np.float32)


@lru_cache(maxsize=32)
def _doubling_matrix(size: int) -> Array:
    doubled = sinc_matrix(size, np.arange(2 * size) / 2 - 0.25)
    coefficients = ndimage.spline_filter1d(doubled, axis=0, output=np.float32, mode="reflect")
    return np.pad(coefficients, ((PAD, PAD), (0, 0)), mode="symmetric")


def sample_band_limited(volume: Array, indices: Array) -> Array:
    """Values at voxel indices (n, 3), with as much noise and detail between voxels as on them.

    Midway between voxels, a cubic spline loses more than half of the noise's variance. Here the
    spline only bridges a grid that sinc interpolation has made twice as fine.
    """
    # The first few points nearly always settle it.
    if all(np.abs(i - np.rint(i)).max(initial=0) < _ON_VOXEL for i in (indices[:8], indices)):
        return evaluate_spline(spline_coefficients(volume), indices)
    matrices = [_doubling_matrix(size) for size in volume.shape]
    doubled = along_axes(matrices, _as_floats(volume))
    return evaluate_spline(doubled, 2 * indices + 0.5)


def nearest_values(values: Array, indices: Array) -> Array:
    """At voxel indices (n, 3); beyond the field of view, those at its edge."""
    return values[tuple(np.clip(np.rint(indices).astype(int), 0, np.array(values.shape) - 1).T)]


def interpolate_volumes(image: Image, grid: Grid, threads: int = 1) -> Image:
    """A 4D image on another grid, by cubic splines. A voxel's NaN does not spread beyond it."""
    indices = image.grid.to_voxel(grid.points_mm().reshape(-1, 3)).astype(np.float32)
    known = np.isfinite(image.data.sum(axis=3))
    nearest_known = filled(np.arange(known.size).reshape(known.shape), known)
    has_gaps = not known.all()
    rows = np.empty((image.data.shape[3], len(indices)), np.float32)

    def work(index: int) -> None:
        volume = image.data[..., index]
        volume = np.nan_to_num(volume.take(nearest_known)) if has_gaps else volume
        rows[index] = evaluate_spline(spline_coefficients(volume), indices)

    list(ordered_map(work, range(len(rows)), threads))
    rows[:, ~(is_inside(indices, known.shape) & nearest_values(known, indices))] = np.nan
    return Image(np.moveaxis(rows.reshape(-1, *grid.shape), 0, 3), grid.affine)


def is_inside(indices: Array, shape: tuple[int, ...], margin: float = 0.0) -> Array:
    """Which voxel indices (n, 3) lie at least ``margin`` voxels within the field of view."""
    sizes, inside = np.array(shape[:3]), np.empty(len(indices), bool)
    centre, reach = _as_floats((sizes - 1) / 2), _as_floats(sizes / 2 - margin)
    spline_kernels.within_box(_as_floats(indices.T), centre, reach, inside)
    return inside
