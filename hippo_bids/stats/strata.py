"""The sums of squares that a random-intercept model needs, for many measures at once.

With k visits of a person, the covariance σ²(I + λ11ᵀ) has the eigenvalue σ²(1 + kλ) along the
person's mean and σ² across it. So the data enter only through one scatter matrix for each number
of visits k, and one within people, which behaves as k = 0. Trying another λ then costs nothing
that grows with the cohort.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from hippo_bids.core.image import Array
from hippo_bids.stats.mixed import membership
from hippo_bids.stats.wald import contrast_variance

# Identical visits would drive λ to infinity. A tiny within-participant variance, as a fraction of
# the total variance, keeps the optimum inside the range; there the fit is that of the people's
# means.
_LEAST_WITHIN_SHARE = 1e-7
_LARGEST_RATIO = 1e9
_GOLDEN = (5**0.5 - 1) / 2
_TINY = 1e-300


@dataclass(frozen=True, eq=False)
class Strata:
    """``scatter`` (strata, p + 1, p + 1, measures) is of the design's columns, then the measure.

    ``visits`` (strata,) is k, and ``sizes`` (strata, measures) each stratum's dimension.
    """

    visits: Array
    sizes: Array
    scatter: Array

    def variances(self, ratio: Array) -> Array:
        return 1 + self.visits[:, None] * ratio

    def weighted(self, weights: Array) -> Array:
        return np.einsum("sm,sijm->ijm", weights, self.scatter)


def _scatter(design: Array, values: Array) -> Array:
    scatter = np.empty((design.shape[1] + 1, design.shape[1] + 1, values.shape[1]))
    scatter[:-1, :-1] = (design.T @ design)[..., None]
    scatter[:-1, -1] = scatter[-1, :-1] = design.T @ values
    scatter[-1, -1] = np.einsum("nm,nm->m", values, values)
    return scatter


def collect_strata(design: Array, values: Array, known: Array, people: Array) -> Strata:
    """``values`` (visits, measures) is zero where not ``known``; ``people`` counts from zero."""
    columns, measures = design.shape[1], values.shape[1]
    visits_of_person = np.bincount(people)
    visits = np.arange(visits_of_person.max() + 1)
    sizes = np.zeros((len(visits), measures))
    scatter = np.zeros((len(visits), columns + 1, columns + 1, measures))

    # People who lack no value share their design between the measures, which is far quicker.
    has_gaps = np.bincount(people, ~known.all(axis=1)) > 0
    plain = ~has_gaps | (visits_of_person == 1)
    rows = slice(None) if plain.all() else plain[people]
    total = _scatter(design[rows], values[rows])
    for count in np.unique(visits_of_person[~has_gaps & (visits_of_person > 1)]):
        sums = membership(people)[~has_gaps & (visits_of_person == count)]
        scatter[count] = _scatter(sums @ design, sums @ values) / count
        sizes[count], sizes[0] = sums.shape[0], sizes[0] + (count - 1) * sums.shape[0]
    if (once := visits_of_person[people] == 1).any():
        scatter[1] = total if once.all() else _scatter(design[once], values[once])
    scatter[0] = total - scatter.sum(axis=0)
    x, lacking = design[once & has_gaps[people]], ~known[once & has_gaps[people]]
    products = (x[:, :, None] * x[:, None, :]).reshape(len(x), columns**2)
    scatter[1, :-1, :-1] -= (products.T @ lacking).reshape(columns, columns, measures)
    sizes[1] = once.sum() - lacking.sum(axis=0)

    for count in np.unique(visits_of_person[~plain]):
        rows = np.flatnonzero((has_gaps & (visits_of_person == count))[people])
        repeats = rows[np.argsort(people[rows], kind="stable")].reshape(-1, count)
        seen = np.moveaxis(known[repeats], -1, 0)
        data = np.empty((*seen.shape, columns + 1))
        data[..., :-1] = design[repeats] * seen[..., None]
        data[..., -1] = np.moveaxis(values[repeats], -1, 0)
        seen_count = seen.sum(axis=2)
        means = np.einsum("mikc->mic", data) / np.maximum(seen_count, 1)[..., None]
        within = ((data - means[:, :, None]) * seen[..., None]).reshape(measures, -1, columns + 1)
        scatter[0] += np.moveaxis(within.mT @ within, 0, -1)
        sizes[0] += np.maximum(seen_count - 1, 0).sum(axis=1)
        for k in np.unique(seen_count[seen_count > 0]):
            members = seen_count == k
            scatter[k] += k * np.moveaxis((means * members[..., None]).mT @ means, 0, -1)
            sizes[k] += members.sum(axis=1)
    variance = scatter[:, -1, -1].sum(axis=0) / np.maximum(sizes.sum(axis=0), 1)
    scatter[0, -1, -1] += _LEAST_WITHIN_SHARE * variance * sizes[0]
    return Strata(visits, sizes, scatter)


def deviance(strata: Strata, padding: Array, ratio: Array, df: Array, reml: bool) -> Array:
    """-2 log-likelihood with β and σ² profiled out, up to a constant of the measure's n.

    ``padding`` (p, p, measures) fills the directions that a measure's design does not span.
    """
    variances = strata.variances(ratio)
    matrix = strata.weighted(1 / variances)
    matrix[:-1, :-1] += padding
    total = (strata.sizes * np.log(variances)).sum(axis=0)
    # Elimination leaves the pivots of XᵀV⁻¹X on the diagonal, then the residual sum of squares.
    for j in range(len(matrix) - 1):
        pivot = np.maximum(matrix[j, j], _TINY)
        matrix[j + 1 :, j + 1 :] -= matrix[j + 1 :, j, None] * (matrix[None, j, j + 1 :] / pivot)
        if reml:
            total += np.log(pivot)
    n = df if reml else strata.sizes.sum(axis=0)
    return total + n * np.log(np.maximum(matrix[-1, -1], _TINY))


def best_ratio(strata: Strata, padding: Array, df: Array, reml: bool) -> Array:
    """The λ of minimum deviance, by a grid search followed by a golden-section search."""

    def at(log_ratio: Array) -> Array:
        return deviance(strata, padding, np.expm1(log_ratio), df, reml)

    grid = np.linspace(0, 1, 20) ** 2 * np.log1p(_LARGEST_RATIO)
    best = np.argmin([at(np.full(len(df), point)) for point in grid], axis=0)
    low, high = grid[np.maximum(best - 1, 0)], grid[np.minimum(best + 1, len(grid) - 1)]
    inner = low + _GOLDEN * (high - low)
    inner_deviance = at(inner)
    for _ in range(28):
        trial = low + high - inner
        trial_deviance = at(trial)
        better = trial_deviance < inner_deviance
        inner, outer = np.where(better, trial, inner), np.where(better, inner, trial)
        inner_deviance = np.minimum(trial_deviance, inner_deviance)
        low, high = np.where(outer < inner, outer, low), np.where(outer < inner, high, outer)
    return np.where(strata.sizes[0] > 0, np.expm1(inner), 0.0)


def satterthwaite_df(strata: Strata, ratio: Array, covariance: Array, contrasts: Array) -> Array:
    """2 (cᵀCc)² / Var(cᵀCc) for each row c, by the expected REML information.

    Giesbrecht and Burns 1985, Biometrics 41:477. ``covariance`` (measures, p, p) is C at σ² = 1.
    """

    def design_sum(weights: Array) -> Array:
        return np.moveaxis(strata.weighted(weights)[:-1, :-1], -1, 0)

    variances = strata.variances(ratio)
    # Derivatives of each stratum's log variance by the two components, scaled to be alike in size.
    slopes = [1 / variances, strata.visits[:, None] * (1 + ratio) / variances]
    shares = [covariance @ design_sum(slope / variances) for slope in slopes]

    def information(a: int, b: int) -> Array:
        both = slopes[a] * slopes[b]
        cross = np.einsum("mij,mji->m", covariance, design_sum(both / variances))
        projected = np.einsum("mij,mji->m", shares[a], shares[b])
        return ((strata.sizes * both).sum(axis=0) - 2 * cross + projected) / 2

    within, mixed, between = information(0, 0), information(0, 1), information(1, 1)
    variance, first, second = (
        contrast_variance(matrix, contrasts)
        for matrix in (covariance, shares[0] @ covariance, shares[1] @ covariance)
    )
    spread = first**2 * between - 2 * first * second * mixed + second**2 * within
    return 2 * variance**2 * (within * between - mixed**2) / np.maximum(spread, _TINY)
