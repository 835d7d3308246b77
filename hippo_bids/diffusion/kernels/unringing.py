"""Removal of Gibbs ringing by local sub-voxel shifts."""

from __future__ import annotations

from fractions import Fraction
from functools import lru_cache

import numba
import numpy as np
from scipy import fft

from hippo_bids.core.image import Array

# In voxels. Each is tried in both directions, after no shift at all.
_SHIFTS = (np.arange(1, 21) / 40).astype(np.float32)
# Oscillation is measured over the differences that lie 1 to 3 voxels to one side.
_REACH = 4
_FULL_FOURIER = 0.93
# A line changes so smoothly with its shift that these few terms give all 40 shifts to 1e-5.
_EVEN_TERMS, _ODD_TERMS = 4, 3
_TERMS = 1 + _EVEN_TERMS + _ODD_TERMS
_LINES_IN_CACHE = 16


def unring(
    slices: Array,
    window: tuple[slice, slice] | None = None,
    partial_fourier: float = 1.0,
    phase_axis: int = 1,
) -> Array:
    """Remove Gibbs ringing from a stack of slices.

    Each voxel is resampled at the sub-voxel shift that minimises the local total variation, where
    the ringing is sampled at its zero crossings.

    Parameters
    ----------
    slices
        Whole slices on the acquired matrix, shape (x, y, slices), in any unit.
    window
        The part of the x and y axes to return, as slices with explicit starts and stops. The whole
        of each line is still used. By default everything is returned.
    partial_fourier
        The fraction of k-space that was acquired, if the rest was filled with zeros. Zero-filling
        adds wider ringing, which is removed in the same way from interleaved subsets of each line.
    phase_axis
        The phase-encoding axis, 0 or 1. It matters only under partial Fourier.

    Returns
    -------
    Array
        The corrected window, float32 of shape (window's x, window's y, slices).

    References
    ----------
    Kellner et al. 2016, Magn Reson Med 76:1574. Lee et al. 2021, Magn Reson Med 86:2733.
    """
    if partial_fourier < _FULL_FOURIER and phase_axis == 0:
        turned = window and (window[1], window[0])
        return unring(slices.swapaxes(0, 1), turned, partial_fourier).swapaxes(0, 1)
    size_x, size_y, count = slices.shape
    window_x, window_y = window or (slice(0, size_x), slice(0, size_y))
    hartley_x, hartley_y = _hartley_matrix(size_x), _hartley_matrix(size_y)
    # With the slices in the middle, a transform along x or y is a single matrix product.
    stack = np.ascontiguousarray(slices.swapaxes(1, 2), dtype=np.float32)
    spectrum = (hartley_x @ stack.reshape(size_x, -1)).reshape(-1, size_y) @ hartley_y
    spectrum = spectrum.reshape(stack.shape)
    ringing_in_x = spectrum * _share_of_x(size_x, size_y)[:, None]
    spectrum -= ringing_in_x
    lines_x = (ringing_in_x.reshape(-1, size_y) @ hartley_y[:, window_y]).reshape(size_x, -1)
    lines_y = (hartley_x[window_x] @ spectrum.reshape(size_x, -1)).reshape(-1, size_y).T
    along_x = _unring_spectra(lines_x, window_x)
    if partial_fourier < _FULL_FOURIER:
        along_y = _unring_spectra(lines_y, slice(0, size_y))
        along_y = _unring_wider(along_y, partial_fourier)[window_y]
    else:
        along_y = _unring_spectra(lines_y, window_y)
    shape = (len(along_x), count, len(along_y))
    return (along_x.reshape(shape) + along_y.T.reshape(shape)).swapaxes(1, 2)


def _unring_wider(lines: Array, partial_fourier: float) -> Array:
    """Zero crossings lie 1 / (2 f − 1) voxels apart: 4/3, 2 and 4 for f of 7/8, 6/8 and 5/8."""
    spacing = Fraction(min(1 / max(2 * partial_fourier - 1, 1e-3), 4)).limit_denominator(3)
    repeated = np.repeat(lines, spacing.denominator, axis=0)
    for first in range(spacing.numerator):
        subset = repeated[first :: spacing.numerator]
        subset[:] = _unring_spectra(_hartley_matrix(len(subset)) @ subset, slice(0, len(subset)))
    return repeated.reshape(len(lines), spacing.denominator, -1).mean(axis=1)


@lru_cache(maxsize=8)
def _hartley_matrix(size: int) -> Array:
    """A real Fourier transform that is its own inverse, and diagonalises any even filter."""
    angles = 2 * np.pi / size * np.outer(np.arange(size), np.arange(size))
    return ((np.cos(angles) + np.sin(angles)) / np.sqrt(size)).astype(np.float32)


@lru_cache(maxsize=4)
def _share_of_x(size_x: int, size_y: int) -> Array:
    """Kellner's filter, which keeps the part of a slice that rings along x."""
    low_x = 1 + np.cos(2 * np.pi * fft.fftfreq(size_x))[:, None]
    low_y = 1 + np.cos(2 * np.pi * fft.fftfreq(size_y))
    return ((low_y + 1e-12) / (low_x + low_y + 2e-12)).astype(np.float32)


@lru_cache(maxsize=8)
def _shift_basis(size: int) -> tuple[Array, Array]:
    """Matrices from a line's spectrum to its terms (terms, size, size), and each shift's weights.

    The first term is the line itself. A shift by ±s is the even terms' sum ± the odd terms' sum.
    """
    ramps = np.exp(2j * np.pi * _SHIFTS.astype(float)[:, None] * fft.rfftfreq(size))
    if size % 2 == 0:
        ramps[:, -1] = 0
    kernels, weights = [np.eye(1, size)], []
    for part, count in ((ramps.real, _EVEN_TERMS), (1j * ramps.imag, _ODD_TERMS)):
        shifts = fft.irfft(part, size)
        weights.append(np.linalg.svd(shifts)[0][:, :count])
        kernels.append(weights[-1].T @ shifts)
    circulant = np.vstack(kernels)[:, (np.arange(size)[:, None] - np.arange(size)) % size]
    matrices = (circulant @ _hartley_matrix(size)).astype(np.float32)
    return matrices, np.hstack(weights, dtype=np.float32)


def _unring_spectra(spectra: Array, window: slice) -> Array:
    """The corrected window (voxels, lines) of lines that are given as Hartley transforms."""
    matrices, weights = _shift_basis(len(spectra))
    rows = np.arange(window.start - _REACH, window.stop + _REACH)
    matrix = matrices.take(rows, axis=1, mode="wrap").reshape(-1, len(spectra))
    terms = (matrix @ spectra).reshape(_TERMS, -1, spectra.shape[1])
    result = np.empty((terms.shape[1] - 2 * _REACH, terms.shape[2]), np.float32)
    _choose_shifts(terms, weights, result)
    return result


@numba.njit(cache=True, nogil=True, fastmath={"contract"})
def _choose_shifts(terms: Array, weights: Array, result: Array) -> None:
    """Try every shift on a few lines at a time, interleaved so that the loops vectorise."""
    _, rows, lines = terms.shape
    block = np.zeros((_TERMS, rows * _LINES_IN_CACHE), np.float32)
    work = np.empty((5, rows * _LINES_IN_CACHE), np.float32)
    ahead, behind, variation, least, best = work[0], work[1], work[2], work[3], work[4]
    for start in range(0, lines, _LINES_IN_CACHE):
        count = min(_LINES_IN_CACHE, lines - start)
        for term in range(_TERMS):
            for row in range(rows):
                _copy(terms[term, row, start:], block[term, row * _LINES_IN_CACHE :], count)
        least[:] = np.inf
        _keep_smoothest(block[0], np.float32(0), variation, least, best)
        for index in range(len(_SHIFTS)):
            _shift_both_ways(block, weights[index], ahead, behind)
            _keep_smoothest(ahead, _SHIFTS[index], variation, least, best)
            _keep_smoothest(behind, -_SHIFTS[index], variation, least, best)
        for row in range(len(result)):
            _copy(best[row * _LINES_IN_CACHE :], result[row, start:], count)


@numba.njit(cache=True, nogil=True, inline="always")
def _copy(source: Array, target: Array, count: int) -> None:
    for i in range(count):
        target[i] = source[i]


@numba.njit(cache=True, nogil=True, fastmath={"contract"})
def _shift_both_ways(block: Array, weights: Array, ahead: Array, behind: Array) -> None:
    a, b, c, d, e, f, g = weights
    for i in range(len(ahead)):
        even = a * block[1, i] + b * block[2, i] + c * block[3, i] + d * block[4, i]
        odd = e * block[5, i] + f * block[6, i] + g * block[7, i]
        ahead[i], behind[i] = even + odd, even - odd


@numba.njit(cache=True, nogil=True, fastmath={"contract"})
def _keep_smoothest(
    shifted: Array, shift: np.float32, variation: Array, least: Array, best: Array
) -> None:
    """Where this shift oscillates less than any before it, take its value, shifted back."""
    row = _LINES_IN_CACHE
    for i in range(len(shifted) - 3 * row):
        a, b, c, d = shifted[i], shifted[i + row], shifted[i + 2 * row], shifted[i + 3 * row]
        variation[i] = abs(a - b) + abs(b - c) + abs(c - d)
    neighbour = shifted[3 * row :] if shift > 0 else shifted[5 * row :]
    for i in range(len(shifted) - 2 * _REACH * row):
        before, after, centre = variation[i], variation[i + 5 * row], shifted[i + 4 * row]
        oscillation = before if before < after else after
        value = centre + abs(shift) * (neighbour[i] - centre)
        lowest, kept = least[i], best[i]
        best[i] = value if oscillation < lowest else kept
        least[i] = oscillation if oscillation < lowest else lowest
