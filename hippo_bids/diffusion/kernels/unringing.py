"""Removal of Gibbs ringing by local sub-voxel shifts."""

from __future__ import annotations

from fractions import Fraction
from functools import lru_cache

import numba
import numpy as np
from scipy import fft

from hippo_bids.core.image import Array

_SHIFTS = np.concatenate([[0], np.arange(1, 21), -np.arange(1, 21)]) / 40
# Oscillation is measured over the differences that lie 1 to 3 voxels to one side.
_REACH = 4
_FULL_FOURIER = 0.93


def unring(
    slices: Array,
    window: tuple[slice, slice] | None = None,
    partial_fourier: float = 1.0,
    phase_axis: int = 1,
) -> Array:
    """A stack of whole acquired slices (x, y, slices) without ringing, within an x–y window.

    Each voxel is sampled at the sub-voxel shift that meets the ringing at its zero crossings
    (Kellner et al. 2016, Magn Reson Med 76:1574). The shifts need whole lines, but are computed
    only for the window.

    ``partial_fourier`` is the share of k-space that was acquired along ``phase_axis`` (0 or 1), if
    the rest was filled with zeros. That adds wider ringing, which is removed in the same way from
    interleaved subsets of each line (Lee et al. 2021, Magn Reson Med 86:2733).
    """
    if partial_fourier < _FULL_FOURIER and phase_axis == 0:
        turned = window and (window[1], window[0])
        return unring(slices.swapaxes(0, 1), turned, partial_fourier).swapaxes(0, 1)
    size_x, size_y = slices.shape[:2]
    window_x, window_y = window or (slice(0, size_x), slice(0, size_y))
    slices = np.ascontiguousarray(slices, dtype=np.float32)
    spectrum = fft.rfft2(slices, axes=(0, 1)) * _share_of_x(size_x, size_y)[..., None]
    ringing_in_x = fft.irfft2(spectrum, (size_x, size_y), axes=(0, 1))
    ringing_in_y = slices[window_x] - ringing_in_x[window_x]
    along_x = _unring_lines(ringing_in_x[:, window_y], window_x)
    lines = ringing_in_y.swapaxes(0, 1)
    if partial_fourier < _FULL_FOURIER:
        along_y = _unring_wider(_unring_lines(lines, slice(0, size_y)), partial_fourier)[window_y]
    else:
        along_y = _unring_lines(lines, window_y)
    return along_x + along_y.swapaxes(0, 1)


def _unring_wider(lines: Array, partial_fourier: float) -> Array:
    """Zero crossings lie 1 / (2 f − 1) voxels apart: 4/3, 2 and 4 for f of 7/8, 6/8 and 5/8."""
    spacing = Fraction(min(1 / max(2 * partial_fourier - 1, 1e-3), 4)).limit_denominator(3)
    repeated = np.repeat(lines, spacing.denominator, axis=0)
    for first in range(spacing.numerator):
        subset = repeated[first :: spacing.numerator]
        subset[:] = _unring_lines(subset, slice(0, len(subset)))
    return repeated.reshape(len(lines), spacing.denominator, *lines.shape[1:]).mean(axis=1)


@lru_cache(maxsize=4)
def _share_of_x(size_x: int, size_y: int) -> Array:
    low_x = 1 + np.cos(2 * np.pi * fft.fftfreq(size_x))[:, None]
    low_y = 1 + np.cos(2 * np.pi * fft.rfftfreq(size_y))
    return ((low_y + 1e-12) / (low_x + low_y + 2e-12)).astype(np.float32)


@lru_cache(maxsize=8)
def _shift_matrices(size: int, start: int, stop: int) -> Array:
    """Fourier shifts as matrices (shifts, window and its margins, size)."""
    ramps = np.exp(2j * np.pi * _SHIFTS[:, None] * fft.rfftfreq(size))
    if size % 2 == 0:
        ramps[1:, -1] = 0
    kernels = fft.irfft(ramps, size).astype(np.float32)
    rows = np.arange(start - _REACH, stop + _REACH)
    return np.ascontiguousarray(kernels[:, (rows[:, None] - np.arange(size)) % size])


def _unring_lines(lines: Array, window: slice) -> Array:
    """Unring along the first axis."""
    flat = np.ascontiguousarray(lines).reshape(len(lines), -1)
    result = _smoothest(_shift_matrices(len(lines), window.start, window.stop), flat)
    return result.reshape(-1, *lines.shape[1:])


@numba.njit(cache=True, nogil=True)
def _smoothest(matrices: Array, lines: Array) -> Array:
    """Compiled, since threads would otherwise queue for the interpreter after every shift."""
    rows, row = matrices.shape[1], lines.shape[1]
    shifted = np.empty((rows, row), np.float32)
    least = np.full((rows - 2 * _REACH) * row, np.inf, np.float32)
    result = np.zeros_like(least)
    for index in range(len(_SHIFTS)):
        np.dot(matrices[index], lines, shifted)
        _keep_smoothest(shifted.ravel(), row, np.float32(_SHIFTS[index]), least, result)
    return result


@numba.njit(cache=True, nogil=True)
def _keep_smoothest(
    shifted: Array, row: int, shift: np.float32, least: Array, result: Array
) -> None:
    """Where this shift oscillates less than any before it, take its value, shifted back."""
    a, b, c, d = shifted[0:], shifted[row:], shifted[2 * row :], shifted[3 * row :]
    e, f, g, h = shifted[5 * row :], shifted[6 * row :], shifted[7 * row :], shifted[8 * row :]
    centre, neighbour = shifted[4 * row :], d if shift > 0 else e
    for i in range(len(least)):
        before = abs(a[i] - b[i]) + abs(b[i] - c[i]) + abs(c[i] - d[i])
        after = abs(e[i] - f[i]) + abs(f[i] - g[i]) + abs(g[i] - h[i])
        oscillation = before if before < after else after
        value = centre[i] + abs(shift) * (neighbour[i] - centre[i])
        best, kept = least[i], result[i]
        result[i] = value if oscillation < best else kept
        least[i] = oscillation if oscillation < best else best
