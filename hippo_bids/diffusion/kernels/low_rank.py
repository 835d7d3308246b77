"""The signal components of one patch, by the Marchenko–Pastur law."""

from __future__ import annotations

from dataclasses import dataclass

import numba
import numpy as np

from hippo_bids.core.image import Array

# Below this many columns, a full eigendecomposition is as quick as the Lanczos iteration.
_FEWEST_FOR_LANCZOS = 80
_FIRST_STEPS, _FURTHER_STEPS = 64, 24
# The residual at which a Ritz pair counts as converged, relative to the largest noise eigenvalue.
_TOLERANCE = 0.01
# The spread of the noise eigenvalues must be this many times the rounding error of the trace.
_NOISE_OVER_ROUNDING = 5.0


@dataclass(frozen=True, eq=False)
class _Split:
    """The signal's eigenvectors (columns, rank), and the variance of the noise."""

    signal: Array
    variance: float


def low_rank_part(matrix: Array) -> tuple[Array, float]:
    """A patch (voxels, volumes) without its noise components, and the noise's SD."""
    if not (has_signal := np.asarray(matrix.any(axis=0))).all():
        # A blank volume has no noise, and would make the others' seem to vanish too.
        kept = np.zeros_like(matrix)
        kept[:, has_signal], noise_sd = low_rank_part(matrix[:, has_signal])
        return kept, noise_sd
    transposed = matrix.shape[0] < matrix.shape[1]
    tall = matrix.T if transposed else matrix
    split = _split_by_lanczos(tall)
    if split is None:
        precise = tall.astype(np.result_type(matrix, np.float64))
        split = _split_by_lanczos(precise) or _split_exactly(precise)
    signal = split.signal.astype(matrix.dtype)
    scores = tall @ signal
    kept = signal.conj() @ scores.T if transposed else scores @ signal.conj().T
    return kept, float(np.sqrt(split.variance))


def _signal_rank(
    largest: Array, smallest: float, sums: Array, shape: tuple[int, ...]
) -> tuple[int, float] | None:
    """The number of signal components and the noise's variance; None if ``largest`` are all signal.

    ``largest`` are eigenvalues in falling order, and ``sums`` those of each with all below it. The
    mean and the spread of the noise eigenvalues both estimate the variance, and the spread gives
    the higher estimate as long as a signal component is among them.
    """
    ranks = np.arange(len(largest))
    free_rows, counts = shape[0] - ranks, shape[1] - ranks
    by_mean = sums / counts
    by_spread = (largest - smallest) / (4 * np.sqrt(counts / free_rows))
    fitting = np.flatnonzero(by_spread <= by_mean)
    return (int(fitting[0]), by_mean[fitting[0]] / free_rows[fitting[0]]) if fitting.size else None


def _split_exactly(tall: Array) -> _Split:
    values, vectors = np.linalg.eigh(tall.conj().T @ tall)
    values = np.maximum(values, 0)
    found = _signal_rank(values[::-1], values[0], np.cumsum(values)[::-1], tall.shape)
    assert found is not None  # the smallest eigenvalue alone has no spread
    return _Split(vectors[:, -max(found[0], 1) :], found[1])


def _split_by_lanczos(tall: Array) -> _Split | None:
    """The same from the two ends of the spectrum and the trace, in the precision of ``tall``.

    None if they do not converge, or if the noise is too weak for that precision.
    """
    size = tall.shape[1]
    if size < _FEWEST_FOR_LANCZOS:
        return None
    with np.errstate(over="ignore"):
        gram = tall.conj().T @ tall
    trace = float(gram.diagonal().real.sum(dtype=float))
    if not 1e-20 < trace < 1e30:
        return None
    gram /= trace
    most, least = 2 * size // 3, _NOISE_OVER_ROUNDING * float(np.finfo(gram.dtype).eps)
    basis, diagonal, beside = np.empty((most + 1, size), gram.dtype), np.empty(most), np.empty(most)
    start = np.random.default_rng(0).standard_normal(size)
    basis[0], done = start / np.linalg.norm(start), 0
    for steps in range(min(_FIRST_STEPS, size // 2), most + 1, _FURTHER_STEPS):
        if not _lanczos_steps(gram, basis, diagonal, beside, done, steps, least):
            return None
        done = steps
        tridiagonal = np.diag(diagonal[:steps]) + np.diag(beside[: steps - 1], -1)
        values, vectors = np.linalg.eigh(tridiagonal)
        values, vectors = values[::-1], vectors[:, ::-1]
        if found := _signal_rank(values, values[-1], 1 - np.cumsum(values) + values, tall.shape):
            rank, variance = found
            residuals = np.abs(beside[steps - 1] * vectors[-1, : rank + 1])
            if residuals.max() < _TOLERANCE * values[rank]:
                return _Split(basis[:steps].T @ vectors[:, : max(rank, 1)], trace * variance)
    return None


@numba.njit(cache=True, nogil=True, fastmath=True)
def _lanczos_steps(
    gram: Array, basis: Array, diagonal: Array, beside: Array, first: int, stop: int, least: float
) -> bool:
    """Extend the orthonormal ``basis`` and the tridiagonal matrix. False below ``least`` noise."""
    size = len(gram)
    for step in range(first, stop):
        vector, product = basis[step], basis[step + 1]
        np.dot(gram, vector, product)
        # The last two vectors go first, since rounding their large parts disturbs the others.
        diagonal[step] = _remove_component(product, vector).real
        if step:
            _remove_component(product, basis[step - 1])
        for earlier in range(step + 1):
            _remove_component(product, basis[earlier])
        beside[step] = np.sqrt(_inner(product, product).real)
        if beside[step] <= least:
            return False
        for i in range(size):
            product[i] *= 1 / beside[step]
    return True


@numba.njit(cache=True, nogil=True, fastmath=True)
def _inner(first: Array, second: Array) -> complex:
    total = np.conj(first[0]) * second[0]
    first, second = first[1:], second[1:]
    for i in range(len(first)):
        total += np.conj(first[i]) * second[i]
    return total


@numba.njit(cache=True, nogil=True, fastmath=True)
def _remove_component(vector: Array, unit: Array) -> complex:
    along = _inner(unit, vector)
    for i in range(len(vector)):
        vector[i] -= along * unit[i]
    return along
