"""The likelihood of a model with a random intercept and slope, and nested groups above them.

With Z = [1, t] and A = ZᵀZ for one person, V⁻¹ = I - Z M Zᵀ, where M = G (I + AG)⁻¹ is 2 × 2. So
the data enter only through two sums for each person and column. A group's random intercept then
subtracts a matrix of rank one from the weighted scatter.
"""

from __future__ import annotations

import numpy as np
from numba import njit

from hippo_bids.core.image import Array

# This many determinants can be multiplied without overflow. People are padded to it.
BLOCK = 16
_FAST = {"reassoc", "contract", "arcp"}


@njit(cache=True, nogil=True, fastmath=_FAST)
def sum_by_person(values: Array, time: Array, person: Array, people: int) -> Array:
    """Zᵀy of (visits, measures), as (measures, 2, people)."""
    sums = np.zeros((values.shape[1], 2, people))
    for start in range(0, values.shape[1], 8):  # one line of the cache
        for row in range(len(person)):
            for measure in range(start, min(start + 8, values.shape[1])):
                sums[measure, 0, person[row]] += values[row, measure]
                sums[measure, 1, person[row]] += values[row, measure] * time[row]
    return sums


@njit(cache=True, nogil=True)
def _sum_design(design: Array, time: Array, person: Array, known: Array, sums: Array) -> None:
    """``sums`` is (2, p + 2, people): ZᵀX, then room for the measure, then Σt²."""
    columns = design.shape[1]
    sums.fill(0.0)
    for row in range(len(person)):
        if known[row]:
            for j in range(columns):
                sums[0, j, person[row]] += design[row, j]
                sums[1, j, person[row]] += design[row, j] * time[row]
            sums[1, columns + 1, person[row]] += time[row] ** 2


@njit(cache=True, nogil=True, fastmath=_FAST)
def _multiply(sums: Array, j: int, products: Array) -> None:
    """The factors of M's three entries in the scatter of column ``j`` with those up to it."""
    people = sums.shape[2]
    level, trend = sums[0, j], sums[1, j]
    for k in range(j + 1):
        row, other_level, other_trend = products[j * (j + 1) // 2 + k], sums[0, k], sums[1, k]
        first, second, third = row[:people], row[people : 2 * people], row[2 * people :]
        for i in range(people):
            first[i] = level[i] * other_level[i]
        for i in range(len(second)):
            second[i] = level[i] * other_trend[i] + trend[i] * other_level[i]
        for i in range(len(third)):
            third[i] = trend[i] * other_trend[i]


@njit(cache=True, nogil=True, fastmath=_FAST, error_model="numpy")
def _weigh(sums: Array, theta: Array, weights: Array, scratch: Array) -> float:
    """Put each person's M in ``weights``, and return log det V."""
    people = sums.shape[2]
    count, time, square = sums[0, 0], sums[1, 0], sums[1, -1]
    g00, g01, g11 = theta[0] ** 2, theta[0] * theta[1], theta[1] ** 2 + theta[2] ** 2
    det = (theta[0] * theta[2]) ** 2
    first, second, third = weights[:people], weights[people : 2 * people], weights[2 * people :]
    for i in range(people):
        trace = count[i] * g00 + 2 * time[i] * g01 + square[i] * g11
        scratch[i] = 1 / (1 + trace + det * (count[i] * square[i] - time[i] ** 2))
    for i in range(people):
        first[i] = (g00 + det * square[i]) * scratch[i]
    for i in range(len(second)):
        second[i] = (g01 - det * time[i]) * scratch[i]
    for i in range(len(third)):
        third[i] = (g11 + det * count[i]) * scratch[i]
    log_det = 0.0
    product = 1.0
    for start in range(0, people, BLOCK):
        block, own = scratch[start : start + BLOCK], 1.0
        for i in range(BLOCK):
            own *= block[i]
        if min(product, own) < 1e-150:
            log_det, product = log_det - np.log(product), 1.0
        product *= own
    return log_det - np.log(product)


@njit(cache=True, nogil=True, error_model="numpy")
def _subtract_group_terms(
    sums: Array, weights: Array, parents: Array, sds: Array, scatter: Array
) -> float:
    """Update the lower triangle of ``scatter``, and return what the groups add to log det V."""
    people, size = sums.shape[2], len(scatter)
    totals = np.zeros((parents[0].max() + 1, size))
    has_slope = len(weights) > people
    for i in range(people):
        count, time = sums[0, 0, i], sums[1, 0, i]
        m01, m11 = (weights[people + i], weights[2 * people + i]) if has_slope else (0.0, 0.0)
        of_level, of_trend = 1 - count * weights[i] - time * m01, -count * m01 - time * m11
        for j in range(size):
            totals[parents[0, i], j] += of_level * sums[0, j, i] + of_trend * sums[1, j, i]
    log_det = 0.0
    for level in range(len(parents)):
        is_top = level + 1 == len(parents)
        above = np.zeros((0 if is_top else parents[level + 1].max() + 1, size))
        for group in range(len(totals)):
            inflation = 1 + sds[level] ** 2 * totals[group, 0]
            log_det += np.log(inflation)
            for j in range(size):
                share = totals[group, j] / inflation
                if not is_top:
                    above[parents[level + 1, group], j] += share
                for k in range(j + 1):
                    scatter[j, k] -= sds[level] ** 2 * share * totals[group, k]
        totals = above
    return log_det


@njit(cache=True, nogil=True, error_model="numpy")
def _sweep(matrix: Array) -> float:
    """From a lower triangle to [[-(XᵀV⁻¹X)⁻¹, β], [βᵀ, RSS]]; returns log det XᵀV⁻¹X."""
    size, log_det = len(matrix), 0.0
    for j in range(size):
        for k in range(j):
            matrix[k, j] = matrix[j, k]
    for pivot in range(size - 1):
        inverse = 1 / matrix[pivot, pivot]
        log_det -= np.log(inverse)
        for j in range(size):
            if j != pivot:
                factor = matrix[j, pivot] * inverse
                for k in range(size):
                    matrix[j, k] -= factor * matrix[pivot, k]
                matrix[j, pivot] = factor
        for k in range(size):
            matrix[pivot, k] *= inverse
        matrix[pivot, pivot] = -inverse
    return log_det


@njit(cache=True, nogil=True)
def evaluate(
    design: Array,
    time: Array,
    person: Array,
    parents: Array,
    known: Array,
    measure_sums: Array,
    scatter: Array,
    measures: Array,
    thetas: Array,
    has_slope: bool,
) -> tuple[Array, Array]:
    """The log determinants (chosen measures, trials) and the swept matrices of each trial θ.

    The first column of ``design`` (visits, p) is all ones. ``parents`` (levels, people) gives each
    person's group, then each group's. For every measure, ``known`` has its visits,
    ``measure_sums`` (2, people) its Zᵀy, and ``scatter`` (p + 1, p + 1) its [X y]ᵀ[X y].
    θ is the Cholesky factor of G, then each level's SD, all relative to the residual SD.
    """
    columns, people, trials = design.shape[1], measure_sums.shape[2], thetas.shape[1]
    width = people * (3 if has_slope else 1)
    sums, scratch = np.zeros((2, columns + 2, people)), np.empty(people)
    products = np.empty(((columns + 1) * (columns + 2) // 2, width))
    weights = np.empty((trials, width))
    log_dets = np.empty((len(measures), trials))
    swept = np.empty((len(measures), trials, columns + 1, columns + 1))
    for place, measure in enumerate(measures):
        seen, earlier, changes = known[measure], known[measures[place - 1]], False
        for row in range(len(seen)):
            changes |= seen[row] != earlier[row]
        if changes or place == 0:
            _sum_design(design, time, person, seen, sums)
            for j in range(columns):
                _multiply(sums, j, products)
        for i in range(people):
            sums[0, columns, i] = measure_sums[measure, 0, i]
            sums[1, columns, i] = measure_sums[measure, 1, i]
        _multiply(sums, columns, products)
        for trial in range(trials):
            log_dets[place, trial] = _weigh(sums, thetas[place, trial], weights[trial], scratch)
        explained = weights @ products.T
        for trial in range(trials):
            matrix = swept[place, trial]
            for j in range(columns + 1):
                for k in range(j + 1):
                    matrix[j, k] = scatter[measure, j, k] - explained[trial, j * (j + 1) // 2 + k]
            if len(parents):
                sds = thetas[place, trial, 3:]
                log_dets[place, trial] += _subtract_group_terms(
                    sums, weights[trial], parents, sds, matrix
                )
            log_dets[place, trial] += _sweep(matrix)
    return log_dets, swept
