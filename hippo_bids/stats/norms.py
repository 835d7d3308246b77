"""Normative models of many measures in a reference group, and z-scores against them.

The mean is linear in one design matrix, and the log variance in another. The predictive
distribution is a t distribution, which accounts for the uncertainty of both. The reference group's
empirical quantiles then correct for skew and heavy tails.
"""

from __future__ import annotations

from dataclasses import dataclass, fields

import numpy as np
from scipy import special

from hippo_bids.core.image import Array
from hippo_bids.stats.centring import centre_known
from hippo_bids.stats.sandwich import equal_columns

# Prior SDs of the log variance: for one SD of a covariate, and the choices for a site.
_COVARIATE_SD = 0.4
_SITE_SDS = np.array([0.15, 0.3, 0.6, 1.2])
# The maximum-likelihood prior SD is widened by this factor. Otherwise a small site with an unusual
# variance is shrunk too much.
_SITE_FREEDOM = 1.5
_OUTLIER_Z = 4.5
_SCREENS, _ROUNDS = 2, 4
_SHARES = np.array([0.05, 0.25, 0.5, 0.75, 0.95])
_NORMAL = special.ndtri(_SHARES)
# The counts between those quantiles must depart from normal by more than this χ² to matter.
_CHANCE_CHI2 = 6.0
_MOST_LEVERAGE = 0.999
_CELLS_AT_ONCE = 300_000


@dataclass(frozen=True, eq=False)
class Rows:
    """The designs of the ``mean`` and of the log variance, each with the intercept first.

    Their other columns have about unit SD, but the last ``sites`` of ``spread`` mark one site each.
    """

    mean: Array
    spread: Array
    sites: int

    def __getitem__(self, rows: Array) -> Rows:
        return Rows(self.mean[rows], self.spread[rows], self.sites)

    def precision(self, site_sd: Array) -> Array:
        """The precisions (measures, columns) of the priors on the log variance."""
        precision = np.full((len(site_sd), self.spread.shape[1]), _COVARIATE_SD**-2)
        precision[:, 0] = 1e-9
        precision[:, precision.shape[1] - self.sites :] = site_sd[:, None] ** -2
        return precision


@dataclass(frozen=True, eq=False)
class Norms:
    """All but the last two arrays have a row for each measure.

    Measures with the same missing participants share a ``pattern``, the row of the last two:
    (XᵀX)⁻¹ of the mean, and the information on the log variance. ``quantiles`` are the z scores
    that the reference had at the 5th, 25th, 50th, 75th and 95th centile, and ``count`` its size.
    """

    mean: Array
    log_variance: Array
    site_sd: Array
    quantiles: Array
    count: Array
    pattern: Array
    mean_covariance: Array
    information: Array

    def of_measures(self, places: Array | slice) -> Norms:
        used, pattern = np.unique(self.pattern[places], return_inverse=True)
        own = (getattr(self, field.name)[places] for field in fields(self)[:5])
        return Norms(*own, pattern, self.mean_covariance[used], self.information[used])  # type: ignore[call-arg]


def _products(design: Array) -> Array:
    return (design[:, :, None] * design[:, None]).reshape(len(design), -1)


def _quadratic_forms(design: Array, matrices: Array) -> Array:
    """xᵀMx as (rows, matrices)."""
    if len(matrices) < design.shape[1]:
        return ((design @ matrices) * design).sum(axis=-1).T
    return _products(design) @ matrices.reshape(len(matrices), -1).T


def _weighted_squares(design: Array, weights: Array) -> Array:
    """XᵀWX for each column of ``weights``."""
    if weights.shape[1] < design.shape[1]:
        return (design.T * weights.T[:, None]) @ design
    return (weights.T @ _products(design)).reshape(-1, design.shape[1], design.shape[1])


def _posterior(
    rows: Rows, information: Array, pattern: Array, site_sd: Array
) -> tuple[Array, Array]:
    """The distinct covariances of the log variance's coefficients, and each measure's."""
    kinds, kind = np.unique(np.column_stack([pattern, site_sd]), axis=0, return_inverse=True)
    priors = rows.precision(kinds[:, 1])[:, None] * np.eye(rows.spread.shape[1])
    return np.linalg.inv(information[kinds[:, 0].astype(int)] + priors), kind.ravel()


class _Fitter:
    """Fits one block of measures. ``spare`` is 1 - leverage, or 0 for a value not to be used."""

    def __init__(self, rows: Rows, known: Array) -> None:
        self.rows, self.pattern = rows, np.empty(known.shape[1], int)
        for place, measures in enumerate(sets := equal_columns(known)):
            self.pattern[measures] = place
        seen = 1.0 * known[:, [measures[0] for measures in sets]]
        ridge = 1e-7 * np.eye(rows.mean.shape[1])
        self.covariance = np.linalg.inv(_weighted_squares(rows.mean, seen) + ridge)
        spare = seen * np.maximum(1 - _quadratic_forms(rows.mean, self.covariance), 0)
        spare[spare < 1 - _MOST_LEVERAGE] = 0
        self.information = _weighted_squares(rows.spread, spare) / 2
        self.spare = spare[:, self.pattern]

    def fit_mean(self, values: Array) -> tuple[Array, Array]:
        """The coefficients, and the residuals over √(1 - leverage)."""
        sums = values.T @ self.rows.mean
        coefficients = np.einsum("mij,mj->mi", self.covariance[self.pattern], sums)
        residuals = values - self.rows.mean @ coefficients.T
        return coefficients, residuals / np.sqrt(np.where(self.spare > 0, self.spare, np.inf))

    def _score(self, squares: Array, coefficients: Array) -> Array:
        shares = np.minimum(squares * np.exp(self.rows.spread @ -coefficients.T), _OUTLIER_Z**2)
        return (self.spare * (shares - 1)).T @ self.rows.spread / 2

    def fit_spread(self, squares: Array, coefficients: Array, site_sd: Array) -> Array:
        """Fisher scoring of a gamma regression, in steps too short to overshoot."""
        covariances, kind = _posterior(self.rows, self.information, self.pattern, site_sd)
        covariances, precision = covariances[kind], self.rows.precision(site_sd)
        for _ in range(_ROUNDS):
            score = self._score(squares, coefficients) - precision * coefficients
            step = np.einsum("mij,mj->mi", covariances, score)
            coefficients = coefficients + step / np.maximum(np.abs(step).max(axis=1), 1)[:, None]
        return coefficients

    def likeliest_site_sd(self, squares: Array, coefficients: Array) -> Array:
        """The prior SD of the sites that maximises the approximate (normal) marginal likelihood."""
        pull = self._score(squares, coefficients)
        pull += np.einsum("mij,mj->mi", self.information[self.pattern], coefficients)
        evidence = []
        for site_sd in _SITE_SDS:
            each = np.full(len(pull), site_sd)
            covariances, kind = _posterior(self.rows, self.information, self.pattern, each)
            log_det = np.linalg.slogdet(covariances)[1][kind] - 2 * self.rows.sites * np.log(
                site_sd
            )
            evidence.append(np.einsum("mi,mij,mj->m", pull, covariances[kind], pull) + log_det)
        return _SITE_SDS[np.argmax(evidence, axis=0)]


def _quantiles(z: Array) -> Array:
    """Each column's quantiles, shrunk towards normal quantiles unless they differ significantly."""
    count = np.isfinite(z).sum(axis=0)
    below = np.array([0 * count, *((z < limit).sum(axis=0) for limit in _NORMAL), count])
    expected = np.diff([0, *_SHARES, 1])[:, None] * np.maximum(count, 1)
    chi2 = ((np.diff(below, axis=0) - expected) ** 2 / expected).sum(axis=0)
    trust = np.clip(1 - _CHANCE_CHI2 / np.maximum(chi2, 1e-9), 0, 0.98) * (count > 0)
    quantiles, odd = np.tile(_NORMAL, (len(count), 1)), np.flatnonzero(trust)
    ranks = np.clip(np.outer(_SHARES, count[odd] + 1) - 1, 0, count[odd] - 1)
    ordered = np.sort(z[:, odd], axis=0)
    low, high = (np.take_along_axis(ordered, f(ranks).astype(int), 0) for f in (np.floor, np.ceil))
    quantiles[odd] += trust[odd, None] * ((low + (high - low) * (ranks % 1)).T - _NORMAL)
    return quantiles


def _fit_block(rows: Rows, values: Array) -> Norms:
    centred, known, means = centre_known(values)
    count, fitter = known.sum(axis=0), _Fitter(rows, known)
    least = 1e-6 * np.sqrt((centred**2).mean(axis=0)) + 1e-12 * np.abs(means)
    site_sd = np.full(len(count), _SITE_SDS[1])
    for screens_left in range(_SCREENS, -1, -1):
        mean, residuals = fitter.fit_mean(centred)
        unit = np.sqrt((residuals**2).sum(axis=0) / np.maximum(count, 1))
        unit = np.where(varies := unit > least, unit, 1)
        squares, flat = (residuals / unit) ** 2, np.zeros((len(unit), rows.spread.shape[1]))
        spread = fitter.fit_spread(squares, flat, site_sd)
        outliers = squares > _OUTLIER_Z**2 * np.exp(rows.spread @ spread.T)
        if not (screens_left and outliers.any()):
            break
        # An outlier in the reference is replaced by its leave-one-out prediction.
        centred[outliers] -= residuals[outliers] / np.sqrt(fitter.spare[outliers])
        fitter.spare[outliers] = 0
    if rows.sites:
        spread = fitter.fit_spread(squares, spread, 2 * site_sd)
        site_sd = _SITE_FREEDOM * fitter.likeliest_site_sd(squares, spread)
    spread = fitter.fit_spread(squares, spread, site_sd)
    z = residuals / unit * np.exp(rows.spread @ spread.T / -2)
    quantiles = _quantiles(np.where(fitter.spare > 0, z, np.nan))
    mean[:, 0] += means
    spread[:, 0] += 2 * np.log(unit)
    shared = (fitter.pattern, fitter.covariance, fitter.information)
    return Norms(mean, spread, site_sd, quantiles, count * varies, *shared)


def _blocks(rows: Rows, count: int) -> list[slice]:
    step = max(1, _CELLS_AT_ONCE // max(len(rows.mean), rows.spread.shape[1] ** 2))
    return [slice(start, start + step) for start in range(0, count, step)]


def fit_norms(rows: Rows, values: Array) -> Norms:
    """Fit (people, measures), NaN where unknown. A measure that never varies gets a count of 0."""
    parts = [_fit_block(rows, values[:, block]) for block in _blocks(rows, values.shape[1])]
    joined = {f.name: np.concatenate([getattr(p, f.name) for p in parts]) for f in fields(Norms)}
    firsts = np.cumsum([0, *(len(part.information) for part in parts[:-1])])
    joined["pattern"] += np.repeat(firsts, [len(part.pattern) for part in parts])
    return Norms(**joined)


def _predict(norms: Norms, rows: Rows) -> tuple[Array, Array, Array]:
    """The centre, scale and degrees of freedom of a new person's value: (people, measures)."""
    leverage = _quadratic_forms(rows.mean, norms.mean_covariance)
    # At a leverage of 1 or more, the predicted mean is less precise than a single observation.
    widening = np.where(leverage < _MOST_LEVERAGE, 1 + leverage, np.nan)[:, norms.pattern]
    covariances, kind = _posterior(rows, norms.information, norms.pattern, norms.site_sd)
    df = np.maximum(2 / _quadratic_forms(rows.spread, covariances), 3)[:, kind]
    scale = np.sqrt(widening * np.exp(rows.spread @ norms.log_variance.T))
    return rows.mean @ norms.mean.T, np.where(norms.count > 0, scale, np.nan), df


def _piecewise_linear(x: Array, source: Array, target: Array) -> Array:
    """Piecewise linear in each column, through the knots (measures, 5) and straight beyond."""
    slopes = np.diff(target) / np.diff(source)
    result = target[..., 0] + slopes[..., 0] * (x - source[..., 0])
    for knot in range(1, len(_SHARES) - 1):
        result += (slopes[..., knot] - slopes[..., knot - 1]) * np.maximum(x - source[..., knot], 0)
    return result


def z_scores(norms: Norms, rows: Rows, values: Array) -> Array:
    """The z-scores of values (people, measures), NaN where the reference is insufficient."""
    z = np.empty(values.shape, values.dtype)
    for block in _blocks(rows, values.shape[1]):
        own = norms.of_measures(block)
        centre, scale, df = _predict(own, rows)
        t = (values[:, block] - centre) / scale
        # From t to z, within 0.01 (Wallace 1959, Annals of Mathematical Statistics 30:1121).
        normal = np.copysign((8 * df + 1) / (8 * df + 3) * np.sqrt(df * np.log1p(t**2 / df)), t)
        z[:, block] = _piecewise_linear(normal, own.quantiles, _NORMAL)
    return z


def values_at(norms: Norms, rows: Rows, z: float) -> Array:
    """The values (people, measures) that would score ``z``."""
    centre, scale, df = _predict(norms, rows)
    normal = _piecewise_linear(np.full(len(norms.mean), z), _NORMAL, norms.quantiles)
    size = np.sqrt(df * np.expm1((normal * (8 * df + 3) / (8 * df + 1)) ** 2 / df))
    return centre + scale * np.copysign(size, normal)
