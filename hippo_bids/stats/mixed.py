"""REML fits with a random slope, or with random intercepts of nested groups.

The parameters are those of lme4 (Bates et al. 2015, Journal of Statistical Software 67:1), found
by Newton's method for all measures at once, and the degrees of freedom those of lmerTest.
"""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from hippo_bids.core.image import Array
from hippo_bids.stats.mixed_kernel import BLOCK, evaluate, sum_by_person
from hippo_bids.stats.wald import Estimates, contrast_variance

# The search is over asinh θ: a logarithm where θ is large, and smooth through a variance of zero.
_DIFFERENCE = 1e-3
_FARTHEST = 8.0
_FLAT = 1e-3
_MOST_STEPS = 80
_MOST_HALVINGS = 12


def membership(labels: Array) -> sparse.csr_array:
    """The (groups, rows) matrix that sums the rows of each label, which count from zero."""
    starts = np.concatenate([[0], np.bincount(labels).cumsum()])
    return sparse.csr_array((np.ones(len(labels)), np.argsort(labels, kind="stable"), starts))


def _parents(people: Array, groups: Sequence[Array], width: int) -> Array:
    parents, below = np.zeros((len(groups), width), np.int64), people
    for level, labels in enumerate(groups):
        labels = np.unique(labels, return_inverse=True)[1]
        parents[level, below] = labels
        if (parents[level, below] != labels).any():
            raise ValueError("each group must lie within one of the next")
        below = labels
    return parents


def _first_guess(moments: Array, sums: Array, squares: Array, has_slope: bool) -> Array:
    """θ by the method of moments, from each person's (count, Σt, Σt²) and Zᵀ of the residuals."""
    count, time, square = moments
    det = count * square - time**2
    used = det > 1e-6 * count**2 if has_slope else count > 1
    theta = np.tile([1.0, 0.0, 0.5 * has_slope], (len(squares), 1))
    if not used.any():
        return theta
    # Each person's own line is A⁻¹Zᵀr; a person with a single time point has only an intercept.
    sloped = used & has_slope
    det = np.where(sloped, det, np.inf)
    i00 = np.where(sloped, square / det, (count > 0) / np.maximum(count, 1))
    i01, i11 = -time / det, count / det
    weights = used / (i00 + i11 + np.median((i00 + i11)[used])) ** 2
    weights /= weights.sum()
    pairs = ((i00, i01, i00, i01), (i00, i01, i01, i11), (i01, i11, i01, i11))
    spread_forms = [np.array([a * c, a * d + b * c, b * d]) * weights for a, b, c, d in pairs]
    forms = np.stack([[i00, 2 * i01, i11], *spread_forms], axis=-1)
    level, trend = sums[:, 0], sums[:, 1]
    fitted, *spreads = (level**2 @ forms[0] + (level * trend) @ forms[1] + trend**2 @ forms[2]).T
    spare = max(count.sum() - (count > 0).sum() - sloped.sum(), 1)
    noise = np.maximum((squares - fitted) / spare, 1e-6 * squares / count.sum()) + 1e-300
    g00, g01, g11 = spreads / noise - (np.array([i00, i01, i11]) @ weights)[:, None]
    theta[:, 0] = np.sqrt(np.maximum(g00, 0.01))
    if has_slope:
        slope_sd = np.sqrt(np.maximum(g11, 0.01))
        r = np.clip(g01 / theta[:, 0] / slope_sd, -0.95, 0.95)
        theta[:, 1], theta[:, 2] = r * slope_sd, np.sqrt(1 - r**2) * slope_sd
    return theta


class _Likelihood:
    """The profiled deviance as a function of the ``free`` entries of asinh θ.

    ``drifting`` are the measures whose residuals rise or fall within most people.
    """

    def __init__(
        self,
        design: Array,
        residuals: Array,
        known: Array,
        scatter: Array,
        df: Array,
        people: Array,
        time: Array | None,
        groups: Sequence[Array],
        repeated: bool,
    ) -> None:
        width = -(-(people.max() + 1) // BLOCK) * BLOCK
        self._df, self._has_slope = df, time is not None
        time = np.zeros(len(people)) if time is None else time
        sums = sum_by_person(residuals, time, people, width)
        parents, known = _parents(people, groups, width), np.ascontiguousarray(known.T)
        self._data = (design, time, people.astype(np.int64), parents, known, sums, scatter)
        self.free = np.flatnonzero([repeated, *[self._has_slope] * 2, *[True] * len(groups)])
        moments = np.array([np.bincount(people, time**power, width) for power in range(3)])
        guess = _first_guess(moments, sums, scatter[:, -1, -1], self._has_slope)
        guess = np.hstack([guess, np.full((len(guess), len(groups)), 0.6 * guess[:, :1])])
        self.start = np.minimum(np.arcsinh(guess[:, self.free]), _FARTHEST)
        self.columns = design.shape[1]
        trends = sums[:, 1] - sums[:, 0] * (moments[1] / np.maximum(moments[0], 1))
        least = max(4, 0.1 * (people.max() + 1)) * np.einsum("mi,mi->m", trends, trends)
        self.drifting = np.flatnonzero(trends.sum(axis=1) ** 2 > least)

    def thetas(self, points: Array) -> Array:
        thetas = np.zeros((*points.shape[:-1], 3 + len(self._data[3])))
        thetas[..., self.free] = np.sinh(points)
        return thetas

    def at(self, measures: Array, points: Array) -> tuple[Array, Array, Array, Array]:
        """For (measures, trials, free): the deviance, β, its covariance and σ²."""
        log_dets, swept = evaluate(*self._data, measures, self.thetas(points), self._has_slope)
        df = self._df[measures, None]
        noise = np.maximum(swept[..., -1, -1], 1e-300) / df
        covariance = -swept[..., :-1, :-1] * noise[..., None, None]
        deviance = np.nan_to_num(log_dets + df * np.log(noise), nan=1e300)
        return deviance, swept[..., :-1, -1], covariance, noise


def _differentiate(
    likelihood: _Likelihood, measures: Array, points: Array
) -> tuple[Array, Array, Array, Array]:
    """The deviance, its gradient and Hessian, and the covariance's derivatives over it."""
    count = points.shape[1]
    axes, pairs = np.eye(count), list(itertools.combinations(range(count), 2))
    offsets = np.array([np.zeros(count), *axes, *-axes, *(axes[a] + axes[b] for a, b in pairs)])
    values, _, covariances, _ = likelihood.at(measures, points[:, None] + _DIFFERENCE * offsets)
    up, down = slice(1, count + 1), slice(count + 1, 2 * count + 1)
    rises = values - values[:, :1]
    hessian = axes * (rises[:, up] + rises[:, down])[:, None]
    for place, (a, b) in enumerate(pairs, 2 * count + 1):
        hessian[:, a, b] = hessian[:, b, a] = rises[:, place] - rises[:, a + 1] - rises[:, b + 1]
    gradient = (rises[:, up] - rises[:, down]) / (2 * _DIFFERENCE)
    changes = (covariances[:, up] - covariances[:, down]) / (2 * _DIFFERENCE)
    hessian = np.clip(hessian, -1e200, 1e200) / _DIFFERENCE**2
    return values[:, 0], gradient, hessian, np.hstack([covariances[:, :1], changes])


def _newton_step(gradient: Array, curvatures: Array, axes: Array) -> Array:
    along = np.einsum("mk,mkj->mj", gradient, axes)
    sizes = np.abs(along) / np.maximum(np.abs(curvatures), _FLAT)
    # A variance of zero is always stationary. Where it is a saddle, move off it.
    sizes = np.where(curvatures < -10 * _FLAT, np.maximum(sizes, 0.1), sizes)
    return np.einsum("mkj,mj->mk", axes, -np.copysign(np.minimum(sizes, 1), along))


class _Optimum(NamedTuple):
    """By measure. ``changes`` has the covariance, then its change along the Hessian's axes."""

    points: Array
    deviance: Array
    coefficients: Array
    covariance: Array
    noise: Array
    changes: Array


def _search(likelihood: _Likelihood, measures: Array, points: Array, tolerance: float) -> _Optimum:
    (count, free), size = points.shape, likelihood.columns
    shapes = ((), (size,), (size, size), (), (free + 1, size, size))
    best = _Optimum(points.copy(), *(np.zeros((count, *shape)) for shape in shapes))
    active = np.arange(count)
    for _ in range(_MOST_STEPS):
        here = best.points[active]
        deviance, gradient, hessian, slopes = _differentiate(likelihood, measures[active], here)
        curvatures, axes = np.linalg.eigh(hessian)
        scaled = axes / np.sqrt(np.where(curvatures > _FLAT, curvatures, np.inf))[:, None]
        flat = slopes[:, 1:].reshape(len(active), free, -1)
        slopes[:, 1:] = (scaled.mT @ flat).reshape(slopes[:, 1:].shape)
        best.changes[active] = slopes
        steps = _newton_step(gradient, curvatures, axes)
        goes_on = np.abs(steps).max(axis=1) > tolerance
        trying = np.arange(len(active))
        for halvings in range(_MOST_HALVINGS + 1):
            rows, share = active[trying], 0.5**halvings * (halvings < _MOST_HALVINGS)
            trial = np.clip(here[trying] + share * steps[trying], -_FARTHEST, _FARTHEST)
            found = [part[:, 0] for part in likelihood.at(measures[rows], trial[:, None])]
            gain = deviance[trying] - found[0]
            taken = (gain > -1e-9) | (share == 0)
            for stored, part in zip(best[:-1], (trial, *found), strict=True):
                stored[rows[taken]] = part[taken]
            goes_on[trying[taken]] &= gain[taken] > 1e-8
            if not (trying := trying[~taken]).size:
                break
        if not (active := active[goes_on]).size:
            break
    best.coefficients[active] = np.nan
    return best


def fit_mixed(
    design: Array,
    residuals: Array,
    known: Array,
    scatter: Array,
    df: Array,
    people: Array,
    time: Array | None,
    groups: Sequence[Array],
    repeated: bool,
    tolerance: float,
) -> Estimates:
    """Fit ``residuals`` (visits, measures), zero where not ``known``; NaN if that fails.

    ``design`` begins with a column of ones, and ``scatter`` is each measure's [X y]ᵀ[X y], padded
    to full rank, with ``df`` left over. ``time`` carries the random slope, and ``groups`` the other
    intercepts, the smallest first. People have an intercept only if some are ``repeated``. The
    search ends with a step under ``tolerance``, which leaves an error of about its square.
    """
    likelihood = _Likelihood(design, residuals, known, scatter, df, people, time, groups, repeated)
    best = _search(likelihood, np.arange(len(df)), likelihood.start, tolerance)
    # If the within-person slope contradicts the between-person slope, the likelihood has a maximum
    # for each. The first search finds the between-person one.
    if (ambiguous := likelihood.drifting).size:
        start = likelihood.start[ambiguous] * [0, 0, 0, *[1] * len(groups)]
        start[:, 0], start[:, 2] = likelihood.start[ambiguous, 0] + 1, 0.2
        other = _search(likelihood, ambiguous, start, tolerance)
        wins = (other.deviance < best.deviance[ambiguous]) & np.isfinite(other.coefficients[:, 0])
        for stored, part in zip(best, other, strict=True):
            stored[ambiguous[wins]] = part[wins]

    def df_of(contrasts: Array) -> Array:
        variance, *rises = (contrast_variance(x, contrasts) for x in best.changes.swapaxes(0, 1))
        shares = np.array(rises) / np.where(variance > 0, variance, np.nan)
        return np.maximum(1 / (1 / df + (shares**2).sum(axis=0)), 1)

    squares = likelihood.thetas(best.points) ** 2
    squares[:, 1:3] *= 0 if time is None else np.mean(time**2)
    variance = best.noise * (1 + squares.sum(axis=1))
    return Estimates(best.coefficients, best.covariance, variance, df_of)
