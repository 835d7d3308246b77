"""One linear model fitted to many measures, each with its own missing visits."""

from __future__ import annotations

from dataclasses import dataclass, fields

import numpy as np
from scipy import special

from hippo_bids.core.image import Array
from hippo_bids.stats.strata import (
    Strata,
    best_ratio,
    collect_strata,
    contrast_variance,
    deviance,
    satterthwaite_df,
)

_CELLS_AT_ONCE = 500_000
_NEGLIGIBLE = 1e-10


@dataclass(frozen=True, eq=False)
class Fit:
    """The first four arrays are (design columns, measures), NaN where nothing can be estimated.

    ``r`` is Pearson's correlation of the column with the measure, over the people's means. The
    rest are (measures,): ``variance_ratio`` is the variance between people over that within, and
    ``deviance`` is -2 log-likelihood up to a constant of ``n_visits``.
    """

    estimate: Array
    se: Array
    df: Array
    r: Array
    n_people: Array
    n_visits: Array
    rank: Array
    variance_ratio: Array
    deviance: Array

    @property
    def t(self) -> Array:
        return self.estimate / self.se

    @property
    def p(self) -> Array:
        return 2 * special.stdtr(self.df, -np.abs(self.t))

    @property
    def margin(self) -> Array:
        """Half the width of the 95% confidence interval."""
        distinct, places = np.unique(self.df, return_inverse=True)
        return special.stdtrit(distinct, 0.975)[places] * self.se


def number_people(people: Array | None, visit_count: int) -> Array:
    """Each visit's person as 0, 1, …; without labels, everyone has one visit."""
    return np.arange(visit_count) if people is None else np.unique(people, return_inverse=True)[1]


def fit_model(design: Array, values: Array, people: Array | None = None, reml: bool = True) -> Fit:
    """Fit y = Xβ + person + ε to each column of ``values`` (visits, measures), skipping NaN.

    ``design`` (visits, columns) has full rank and begins with the intercept. ``people`` names the
    person of each visit. A measure that has one visit a person gets ordinary least squares; any
    other a random intercept for each person, with Satterthwaite's degrees of freedom.
    """
    design = np.asarray(design, float)
    if not np.all(design[:, 0] == 1):
        raise ValueError("the design's first column must be the intercept")
    basis, triangle = np.linalg.qr(design)
    lengths = np.linalg.norm(design, axis=0)
    if len(triangle) < len(lengths) or np.any(np.abs(np.diag(triangle)) <= _NEGLIGIBLE * lengths):
        raise ValueError("the design's columns are collinear")
    persons = number_people(people, len(design))
    step = max(1, _CELLS_AT_ONCE // len(design))
    parts = [
        _fit_part(basis, triangle, values[:, start : start + step], persons, reml)
        for start in range(0, values.shape[1], step)
    ]
    return Fit(*(np.hstack([getattr(part, f.name) for part in parts]) for f in fields(Fit)))


def centre_known(values: Array) -> tuple[Array, Array, Array]:
    """Values less their column's mean and zero where missing, where they are known, the means."""
    known = np.isfinite(values)
    centred = np.where(known, values, 0).astype(float, copy=False)
    means = centred.sum(axis=0) / np.maximum(known.sum(axis=0), 1)
    centred -= means
    centred *= known
    return centred, known, means


def _fit_part(basis: Array, triangle: Array, values: Array, people: Array, reml: bool) -> Fit:
    centred, known, means = centre_known(values)
    strata = collect_strata(basis, centred, known, people)
    n_visits, n_people = strata.sizes.sum(axis=0), strata.sizes[1:].sum(axis=0)
    total = np.moveaxis(strata.scatter.sum(axis=0), -1, 0)
    total_squares = total[:, -1, -1]

    # Missing visits can take a whole level of a factor away. The other terms stay estimable.
    eigenvalues, eigenvectors = np.linalg.eigh(total[:, :-1, :-1])
    unspanned = eigenvalues <= _NEGLIGIBLE * eigenvalues[:, -1:]
    null_space = (eigenvectors * unspanned[:, None, :]) @ eigenvectors.mT
    padding = np.moveaxis(null_space, 0, -1)
    rank = (~unspanned).sum(axis=1)
    contrasts = np.linalg.inv(triangle)
    lost = contrast_variance(null_space, contrasts) / (contrasts**2).sum(axis=1)[:, None]
    varies = total_squares > n_visits * (1e-12 * means) ** 2
    usable = (lost < _NEGLIGIBLE) & varies & (n_people > rank)

    residual_df = np.maximum(n_visits - rank, 1)
    repeated = n_visits > n_people
    ratio = best_ratio(strata, padding, residual_df, reml) if repeated.any() else 0 * n_visits
    weighted = np.moveaxis(strata.weighted(1 / strata.variances(ratio)), -1, 0)
    covariance = np.linalg.inv(weighted[:, :-1, :-1] + null_space) - null_space
    coefficients = np.einsum("mij,mj->mi", covariance, weighted[:, :-1, -1])
    residual_squares = weighted[:, -1, -1] - (coefficients * weighted[:, :-1, -1]).sum(axis=1)
    residual_squares = np.maximum(residual_squares, 1e-16 * weighted[:, -1, -1])
    estimate = contrasts @ coefficients.T
    estimate[0] += means
    variance = contrast_variance(covariance, contrasts) * residual_squares / residual_df
    df = np.broadcast_to(residual_df, estimate.shape)
    if repeated.any():
        mixed_df = satterthwaite_df(strata, ratio, covariance, contrasts)
        df = np.where(repeated, np.clip(mixed_df, 1, residual_df), df)

    def where_usable(array: Array) -> Array:
        return np.where(usable, array, np.nan)

    return Fit(
        estimate=where_usable(estimate),
        se=np.sqrt(where_usable(variance)),
        df=where_usable(df),
        r=where_usable(_correlations(strata, triangle)),
        n_people=n_people.astype(int),
        n_visits=n_visits.astype(int),
        rank=rank,
        variance_ratio=ratio,
        deviance=deviance(strata, padding, ratio, residual_df, reml),
    )


def _correlations(strata: Strata, triangle: Array) -> Array:
    """Pearson's r over the people's means, whose moments are the strata's divided by k."""
    moments = np.einsum("s,sijm->mij", 1 / strata.visits[1:], strata.scatter[1:])
    # The basis begins with a constant, so sweeping it out centres the rest.
    sums = moments[:, 0, 1:]
    count = np.maximum(moments[:, :1, :1], 1e-300)
    central = moments[:, 1:, 1:] - sums[:, :, None] * sums[:, None, :] / count
    columns = triangle[1:].T
    x_squares = contrast_variance(central[:, :-1, :-1], columns)
    varies = x_squares > _NEGLIGIBLE * (columns**2).sum(axis=1)[:, None]
    scale = x_squares * central[:, -1, -1]
    r = columns @ central[:, :-1, -1].T / np.sqrt(np.where(varies & (scale > 0), scale, np.nan))
    return np.clip(r, -1, 1)


@dataclass(frozen=True, eq=False)
class QuadraticTest:
    """``fit`` has the square as its last column; ``chi2`` is twice the log-likelihood ratio."""

    fit: Fit
    chi2: Array

    @property
    def p_chi2(self) -> Array:
        return special.chdtrc(1, self.chi2)


def compare_quadratic(
    design: Array, column: int, values: Array, people: Array | None = None
) -> QuadraticTest:
    """Add the square of one column to the design; both likelihoods are maximised in full."""
    square = (design[:, column] - design[:, column].mean()) ** 2
    curved = np.column_stack([design, square])
    fit = fit_model(curved, values, people)
    linear, quadratic = (fit_model(x, values, people, reml=False) for x in (design, curved))
    chi2 = np.maximum(linear.deviance - quadratic.deviance, 0)
    return QuadraticTest(fit, np.where(np.isfinite(fit.estimate[-1]), chi2, np.nan))
