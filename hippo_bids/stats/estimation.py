"""Estimating one model in a block of measures, by least squares or as a mixed model."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from hippo_bids.core.image import Array
from hippo_bids.stats.centring import centre_known
from hippo_bids.stats.fit import Fit
from hippo_bids.stats.mixed import fit_mixed
from hippo_bids.stats.sandwich import robust_tests
from hippo_bids.stats.strata import Strata, best_ratio, collect_strata, deviance, satterthwaite_df
from hippo_bids.stats.wald import Estimates, contrast_variance, joint_tests

NEGLIGIBLE = 1e-10
# The visits beyond each person's second, which separate the residual variance from the variance of
# slopes.
LEAST_THIRD_VISITS = 5


@dataclass(frozen=True, eq=False)
class Problem:
    """A model in the coordinates of ``basis``, whose first column is all ones.

    ``columns`` maps that basis back to the design; ``contrasts`` and ``hypotheses`` are in its
    coordinates.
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

    def of_rows(self, rows: Array) -> Problem:
        return replace(
            self,
            basis=self.basis[rows],
            people=self.people[rows],
            time=None if self.time is None else self.time[rows],
            groups=[labels[rows] for labels in self.groups],
        )


def _fit_intercepts(
    strata: Strata, null_space: Array, df: Array, reml: bool
) -> tuple[Estimates, Array, Array]:
    """Fit least squares or a random intercept; also return the variance ratio and deviance."""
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
    problem: Problem, centred: Array, known: Array, total: Array, df: Array, kind: int
) -> Estimates:
    """Fit by REML. ``kind`` is 0 for single visits, 1 for repeated visits and 2 with slopes."""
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


def _has_slopes(problem: Problem, strata: Strata) -> Array:
    if problem.time is None or problem.robust:
        return np.zeros(strata.sizes.shape[1], bool)
    return np.maximum(strata.visits - 2, 0) @ strata.sizes >= LEAST_THIRD_VISITS


def _null_spaces(normals: Array) -> tuple[Array, Array]:
    """The projector onto each normal matrix's null space, and its rank.

    Neighbouring places usually lack the same visits, so a run of equal matrices is decomposed once.
    """
    is_new = np.ones(len(normals), bool)
    is_new[1:] = (normals[1:] != normals[:-1]).any(axis=(1, 2))
    eigenvalues, eigenvectors = np.linalg.eigh(normals[is_new])
    unspanned = eigenvalues <= NEGLIGIBLE * np.maximum(eigenvalues[:, -1:], 1)
    runs = np.cumsum(is_new) - 1
    projectors = (eigenvectors * unspanned[:, None, :]) @ eigenvectors.mT
    return projectors[runs], (~unspanned).sum(axis=1)[runs]


def fit_block(problem: Problem, values: Array) -> Fit:
    centred, known, means = centre_known(values)
    if 0 < len(rows := np.flatnonzero(known.any(axis=1))) < len(known):
        problem, centred, known = problem.of_rows(rows), centred[rows], known[rows]
    strata = collect_strata(problem.basis, centred, known, problem.people)
    n_visits, n_people = strata.sizes.sum(axis=0), strata.sizes[1:].sum(axis=0)
    total, contrasts = np.moveaxis(strata.scatter.sum(axis=0), -1, 0), problem.contrasts

    # Missing visits can remove a whole level of a factor. The other terms stay estimable.
    null_space, rank = _null_spaces(total[:, :-1, :-1])
    df = np.maximum(n_visits - rank, 1)
    fitted = (total[:, -1, -1] > n_visits * (1e-12 * means) ** 2) & (n_people > rank)

    def is_estimable(rows: Array) -> Array:
        lost = contrast_variance(null_space, rows) / (rows**2).sum(axis=1)[:, None]
        return (lost < NEGLIGIBLE) & fitted

    estimate, variance, t_df = np.full((3, len(contrasts), len(df)), np.nan)
    f, f_df = np.full((2, len(problem.hypotheses), len(df)), np.nan)
    sd, ratio, deviances = np.full((3, len(df)), np.nan)
    has_slope = _has_slopes(problem, strata)
    needs_full_reml = has_slope | (bool(problem.groups) and not problem.robust)
    kinds = np.where(needs_full_reml & fitted, (n_visits > n_people).astype(int) + has_slope, -1)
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
        small_sample = problem.robust == "satterthwaite"
        variance, t_df, f, f_df = robust_tests(*data, contrasts, problem.hypotheses, small_sample)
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
    varies = x_squares > NEGLIGIBLE * (columns**2).sum(axis=1)[:, None] * count[:, 0, 0]
    scale = x_squares * central[:, -1, -1]
    r = columns @ central[:, :-1, -1].T / np.sqrt(np.where(varies & (scale > 0), scale, np.nan))
    return np.clip(r, -1, 1)
