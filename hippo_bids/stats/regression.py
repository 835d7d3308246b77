"""One linear model fitted to many measures, each with its own missing visits."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import nullcontext
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import special
from threadpoolctl import threadpool_limits

from hippo_bids.core.image import Array
from hippo_bids.core.threads import ordered_map
from hippo_bids.stats.mixed import fit_mixed
from hippo_bids.stats.sandwich import robust_tests
from hippo_bids.stats.strata import Strata, best_ratio, collect_strata, deviance, satterthwaite_df
from hippo_bids.stats.wald import Estimates, contrast_variance, joint_tests

_CELLS_AT_ONCE = 500_000
_NEGLIGIBLE = 1e-10
# The visits beyond each person's second, which separate the residual variance from the variance of
# slopes.
LEAST_THIRD_VISITS = 5


@dataclass(frozen=True, eq=False)
class Fit:
    """The results of `fit_model`. Whatever cannot be estimated is NaN.

    Arrays of shape (rows, measures) have a row for each design column, followed by one for each
    contrast.

    Attributes
    ----------
    estimate, se, df
        The estimates (rows, measures), their standard errors and their degrees of freedom.
    r
        Pearson's correlation (rows, measures) of each design column with the measure, over the
        participants' means.
    model_se, model_df
        The values (rows, measures) of ``se`` and ``df`` without robust errors.
    f, f_df
        The F statistic (hypotheses, measures) of each joint hypothesis, and its denominator degrees
        of freedom.
    n_people, n_visits, rank
        The numbers (measures,) of participants and visits, and the rank of their design.
    sd
        The total SD (measures,) of one visit about the fixed effects.
    has_slope
        Whether each measure (measures,) was fitted with a random slope.
    variance_ratio
        With a random intercept alone, the between-participant variance divided by the
        within-participant variance (measures,).
    deviance
        With a random intercept alone, −2 log-likelihood (measures,), up to a constant that depends
        on ``n_visits``.
    """

    estimate: Array
    se: Array
    df: Array
    r: Array
    model_se: Array
    model_df: Array
    f: Array
    f_df: Array
    n_people: Array
    n_visits: Array
    rank: Array
    sd: Array
    has_slope: Array
    variance_ratio: Array
    deviance: Array

    @cached_property
    def t(self) -> Array:
        """The t statistics (rows, measures)."""
        return self.estimate / self.se

    @cached_property
    def p(self) -> Array:
        """The two-sided p-values (rows, measures), not corrected for multiple comparisons."""
        return 2 * special.stdtr(self.df, -np.abs(self.t))

    @cached_property
    def margin(self) -> Array:
        """Half the width of the 95% confidence interval."""
        distinct, places = np.unique(self.df, return_inverse=True)
        return special.stdtrit(distinct, 0.975)[places] * self.se

    @cached_property
    def r_partial(self) -> Array:
        """The partial correlations (rows, measures), t / √(t² + df) without robust errors."""
        t = self.estimate / self.model_se
        return t / np.sqrt(t**2 + self.model_df)


def number_people(people: Array | None, visit_count: int) -> Array:
    """Each visit's person as 0, 1, …; without labels, everyone has one visit."""
    return np.arange(visit_count) if people is None else np.unique(people, return_inverse=True)[1]


@dataclass(frozen=True, eq=False)
class _Problem:
    """A model in the coordinates of ``basis``, whose first column is all ones.

    ``columns`` leads back to the design; ``contrasts`` and ``hypotheses`` are in its coordinates.
    """

    basis: Array
    columns: Array
    contrasts: Array
    hypotheses: Sequence[Array]
    people: Array
    time: Array | None
    groups: Sequence[Array]
    robust: str | None
    reml: bool
    tolerance: float

    def of_rows(self, rows: Array) -> _Problem:
        return replace(
            self,
            basis=self.basis[rows],
            people=self.people[rows],
            time=None if self.time is None else self.time[rows],
            groups=[labels[rows] for labels in self.groups],
        )


def _standard_time(slope: Array, people: Array) -> Array:
    """Neither the origin nor the unit of time changes the model; these keep the search easy."""
    within = slope - (np.bincount(people, slope) / np.bincount(people))[people]
    if not within.any():
        raise ValueError("the slope's variable changes within nobody")
    return (slope - slope.mean()) / within.std()


def fit_model(
    design: Array,
    values: Array,
    people: Array | None = None,
    reml: bool = True,
    *,
    slope: Array | None = None,
    groups: Sequence[Array] = (),
    robust: str | None = None,
    contrasts: Sequence[Array] = (),
    hypotheses: Sequence[Array] = (),
    tolerance: float = 1e-5,
    threads: int = 1,
) -> Fit:
    """Fit one linear or linear mixed model to many measures.

    A measure with one visit per participant is fitted by ordinary least squares. Any other gets a
    random intercept for each participant, with Satterthwaite's degrees of freedom.

    Parameters
    ----------
    design
        The design matrix (visits, columns), of full rank and with the intercept first.
    values
        The measures (visits, measures). NaN values are left out of their measure's fit.
    people
        The participant (visits,) of each visit. By default each visit is a different person.
    reml
        Whether to use restricted maximum likelihood, which ``slope`` and ``groups`` require.
    slope
        A variable (visits,) such as years. Each participant gets a random slope in it, for every
        measure that has enough third and later visits.
    groups
        Labels (visits,) of families, sites or the like, for nested random intercepts. The smallest
        grouping comes first.
    robust
        "satterthwaite" or "residual", for jackknife standard errors (HC3, CR3) with such degrees of
        freedom. They replace ``slope`` and ``groups``; the last of ``groups`` defines the clusters.
    contrasts
        Further weight vectors (columns,) to estimate.
    hypotheses
        Sets of weight vectors (q, columns) to test jointly.
    tolerance
        The step size at which the search for the variances of ``slope`` and ``groups`` stops.
    threads
        The number of threads, which does not affect the results.

    Returns
    -------
    Fit
        The estimates and tests, in the units of ``values``.

    References
    ----------
    Bates et al. 2015, Journal of Statistical Software 67:1.
    """
    design = np.asarray(design, float)
    if not np.all(design[:, 0] == 1):
        raise ValueError("the design's first column must be the intercept")
    if robust not in (None, "satterthwaite", "residual"):
        raise ValueError("robust must be None, 'satterthwaite' or 'residual'")
    if not reml and (slope is not None or groups):
        raise ValueError("random slopes and groups are fitted by REML only")
    basis, triangle = np.linalg.qr(design)
    lengths = np.linalg.norm(design, axis=0)
    if len(triangle) < len(lengths) or np.any(np.abs(np.diag(triangle)) <= _NEGLIGIBLE * lengths):
        raise ValueError("the design's columns are collinear")
    basis, triangle = np.ascontiguousarray(basis * triangle[0, 0]), triangle / triangle[0, 0]
    basis[:, 0] = 1
    inverse, persons = np.linalg.inv(triangle), number_people(people, len(design))
    problem = _Problem(
        basis=basis,
        columns=triangle,
        contrasts=np.vstack([np.eye(len(triangle)), *contrasts]) @ inverse,
        hypotheses=[rows @ inverse for rows in hypotheses],
        people=persons,
        time=None if slope is None else _standard_time(np.asarray(slope, float), persons),
        groups=[number_people(labels, len(design)) for labels in groups],
        robust=robust,
        reml=reml,
        tolerance=tolerance,
    )
    step = max(1, _CELLS_AT_ONCE // max(len(design), len(triangle) ** 2))
    chunks = (values[:, start : start + step] for start in range(0, values.shape[1], step))
    with threadpool_limits(1) if threads > 1 else nullcontext():
        parts = list(ordered_map(lambda chunk: _fit_part(problem, chunk), chunks, threads))
    return Fit(*(np.hstack([getattr(part, f.name) for part in parts]) for f in fields(Fit)))


def centre_known(values: Array) -> tuple[Array, Array, Array]:
    """Values less their column's mean and zero where missing, where they are known, the means."""
    centred = values.astype(float, order="C")
    known = np.isfinite(centred)
    gaps = np.flatnonzero(~known.all(axis=1))
    centred[gaps] = np.where(known[gaps], centred[gaps], 0)
    means = centred.sum(axis=0) / np.maximum(len(known) - (~known[gaps]).sum(axis=0), 1)
    centred -= means
    centred[gaps] *= known[gaps]
    return centred, known, means


def _fit_intercepts(
    strata: Strata, null_space: Array, df: Array, reml: bool
) -> tuple[Estimates, Array, Array]:
    """Least squares or a random intercept, as each measure needs; its ratio and its deviance."""
    padding, repeated = np.moveaxis(null_space, 0, -1), strata.sizes[0] > 0
    ratio = best_ratio(strata, padding, df, reml) if repeated.any() else np.zeros(len(df))
    weighted = np.moveaxis(strata.weighted(1 / strata.variances(ratio)), -1, 0)
    covariance = np.linalg.inv(weighted[:, :-1, :-1] + null_space) - null_space
    coefficients = np.einsum("mij,mj->mi", covariance, weighted[:, :-1, -1])
    squares = weighted[:, -1, -1] - (coefficients * weighted[:, :-1, -1]).sum(axis=1)
    noise = np.maximum(squares, 1e-16 * weighted[:, -1, -1]) / df

    def df_of(contrasts: Array) -> Array:
        if not repeated.any():
            return np.broadcast_to(df, (contrasts.shape[-2], len(df)))
        mixed_df = satterthwaite_df(strata, ratio, covariance, contrasts)
        return np.where(repeated, np.clip(mixed_df, 1, df), df)

    found = Estimates(coefficients, covariance * noise[:, None, None], noise * (1 + ratio), df_of)
    return found, ratio, deviance(strata, padding, ratio, df, reml)


def _fit_slopes_or_groups(
    problem: _Problem, centred: Array, known: Array, total: Array, df: Array, kind: int
) -> Estimates:
    """``kind`` is 0 with one visit a person, 1 with repeated visits, and 2 with slopes."""
    start = np.linalg.solve(total[:, :-1, :-1], total[:, :-1, -1:])[..., 0]
    residuals = problem.basis @ start.T
    np.subtract(centred, residuals, out=residuals)
    gaps = np.flatnonzero(~known.all(axis=1))
    residuals[gaps] *= known[gaps]
    scatter = total.copy()
    squares = total[:, -1, -1] - (start * total[:, :-1, -1]).sum(axis=1)
    scatter[:, -1], scatter[:, :, -1] = 0, 0
    scatter[:, -1, -1] = np.maximum(squares, 0) + 1e-14 * total[:, -1, -1]
    time = problem.time if kind == 2 else None
    structure = (problem.people, time, problem.groups, kind > 0, problem.tolerance)
    found = fit_mixed(problem.basis, residuals, known, scatter, df, *structure)
    return replace(found, coefficients=found.coefficients + start)


def _has_slopes(problem: _Problem, strata: Strata) -> Array:
    if problem.time is None or problem.robust:
        return np.zeros(strata.sizes.shape[1], bool)
    return np.maximum(strata.visits - 2, 0) @ strata.sizes >= LEAST_THIRD_VISITS


def _fit_part(problem: _Problem, values: Array) -> Fit:
    centred, known, means = centre_known(values)
    if 0 < len(rows := np.flatnonzero(known.any(axis=1))) < len(known):
        problem, centred, known = problem.of_rows(rows), centred[rows], known[rows]
    strata = collect_strata(problem.basis, centred, known, problem.people)
    n_visits, n_people = strata.sizes.sum(axis=0), strata.sizes[1:].sum(axis=0)
    total, contrasts = np.moveaxis(strata.scatter.sum(axis=0), -1, 0), problem.contrasts

    # Missing visits can take a whole level of a factor away. The other terms stay estimable.
    eigenvalues, eigenvectors = np.linalg.eigh(total[:, :-1, :-1])
    unspanned = eigenvalues <= _NEGLIGIBLE * np.maximum(eigenvalues[:, -1:], 1)
    null_space = (eigenvectors * unspanned[:, None, :]) @ eigenvectors.mT
    rank = (~unspanned).sum(axis=1)
    df = np.maximum(n_visits - rank, 1)
    fitted = (total[:, -1, -1] > n_visits * (1e-12 * means) ** 2) & (n_people > rank)

    def is_estimable(rows: Array) -> Array:
        lost = contrast_variance(null_space, rows) / (rows**2).sum(axis=1)[:, None]
        return (lost < _NEGLIGIBLE) & fitted

    estimate, variance, t_df = np.full((3, len(contrasts), len(df)), np.nan)
    f, f_df = np.full((2, len(problem.hypotheses), len(df)), np.nan)
    sd, ratio, deviances = np.full((3, len(df)), np.nan)
    has_slope = _has_slopes(problem, strata)
    is_rich = has_slope | (bool(problem.groups) and not problem.robust)
    kinds = np.where(is_rich & fitted, (n_visits > n_people).astype(int) + has_slope, -1)
    for kind in np.unique(kinds).tolist():
        part = slice(None) if (kinds == kind).all() else kinds == kind
        if kind < 0:
            own = Strata(strata.visits, strata.sizes[:, part], strata.scatter[..., part])
            simple = _fit_intercepts(own, null_space[part], df[part], problem.reml)
            found, ratio[part], deviances[part] = simple
        else:
            padded = total[part].copy()
            padded[:, :-1, :-1] += null_space[part]
            found = _fit_slopes_or_groups(
                problem, centred[:, part], known[:, part], padded, df[part], kind
            )
        estimate[:, part] = contrasts @ found.coefficients.T
        variance[:, part] = contrast_variance(found.covariance, contrasts)
        t_df[:, part], sd[part] = found.df_of(contrasts), np.sqrt(found.variance)
        f[:, part], f_df[:, part] = joint_tests(found, problem.hypotheses)
    usable = is_estimable(contrasts) & np.isfinite(estimate)
    estimate = np.where(usable, estimate + contrasts[:, :1] * means, np.nan)
    se, t_df = np.sqrt(np.where(usable, variance, np.nan)), np.where(usable, t_df, np.nan)
    model_se, model_df = se, t_df
    if problem.robust:
        clusters = problem.groups[-1] if problem.groups else problem.people
        data = (problem.basis, centred, known, problem.people, ratio, clusters)
        is_small = problem.robust == "satterthwaite"
        variance, t_df, f, f_df = robust_tests(*data, contrasts, problem.hypotheses, is_small)
        se, t_df = np.sqrt(np.where(usable, variance, np.nan)), np.where(usable, t_df, np.nan)
    for place, hypothesis in enumerate(problem.hypotheses):
        lost = ~is_estimable(hypothesis).all(axis=0)
        f[place, lost] = f_df[place, lost] = np.nan
    r = np.full(estimate.shape, np.nan)
    r[: len(problem.columns)] = _correlations(strata, problem.columns)
    return Fit(
        estimate=estimate,
        se=se,
        df=t_df,
        r=np.where(usable, r, np.nan),
        model_se=model_se,
        model_df=model_df,
        f=f,
        f_df=f_df,
        n_people=n_people.astype(int),
        n_visits=n_visits.astype(int),
        rank=rank,
        sd=np.where(fitted, sd, np.nan),
        has_slope=has_slope,
        variance_ratio=ratio,
        deviance=deviances,
    )


def _correlations(strata: Strata, triangle: Array) -> Array:
    """Pearson's r over the people's means, whose moments are the strata's divided by k."""
    moments = np.einsum("s,sijm->mij", 1 / strata.visits[1:], strata.scatter[1:])
    # The basis begins with a constant, so sweeping it out centres the rest.
    sums = moments[:, 0, 1:]
    count = np.maximum(moments[:, :1, :1], 1e-9)
    central = moments[:, 1:, 1:] - sums[:, :, None] * sums[:, None, :] / count
    columns = triangle[1:].T
    x_squares = contrast_variance(central[:, :-1, :-1], columns)
    varies = x_squares > _NEGLIGIBLE * (columns**2).sum(axis=1)[:, None] * count[:, 0, 0]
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
    design: Array, column: int, values: Array, people: Array | None = None, **errors: Any
) -> QuadraticTest:
    """Add the square of one column to the design; both likelihoods are maximised in full.

    ``errors`` are further arguments of :func:`fit_model`. With any, there is no likelihood ratio.
    """
    square = (design[:, column] - design[:, column].mean()) ** 2
    curved = np.column_stack([design, square])
    fit = fit_model(curved, values, people, **errors)
    if errors:
        return QuadraticTest(fit, np.full(values.shape[1], np.nan))
    linear, quadratic = (fit_model(x, values, people, reml=False) for x in (design, curved))
    chi2 = np.maximum(linear.deviance - quadratic.deviance, 0)
    return QuadraticTest(fit, np.where(np.isfinite(fit.estimate[-1]), chi2, np.nan))
