"""Heteroscedasticity-robust standard errors: HC3, and CR3 for clusters of visits."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from hippo_bids.core.image import Array
from hippo_bids.stats.mixed import membership

_NEGLIGIBLE = 1e-8


def equal_columns(matrix: Array) -> list[Array]:
    """The column indices of a boolean matrix, grouped into sets of identical columns."""
    sets: dict[bytes, list[int]] = {}
    for place, column in enumerate(np.packbits(matrix, axis=0).T):
        sets.setdefault(column.tobytes(), []).append(place)
    return list(map(np.array, sets.values()))


class _Jackknife:
    """How the coefficients of one design move when each cluster in turn is left out."""

    def __init__(self, design: Array, values: Array, clusters: Array) -> None:
        basis, strengths, axes = np.linalg.svd(design, full_matrices=False)
        spanned = strengths > 1e-5 * strengths[0]
        self._basis, self._rotation = basis[:, spanned], axes[spanned].T / strengths[spanned]
        basis, self._members = self._basis, membership(clusters)
        self._coefficients = basis.T @ values
        self._residuals = values - basis @ self._coefficients
        self.count, self.rank = self._members.shape[0], basis.shape[1]
        if self.count == len(basis):
            spare = 1 - (basis**2).sum(axis=1)
            self._influence = basis / np.where(spare > _NEGLIGIBLE, spare, np.inf)[:, None]
            self._alone = basis[spare <= _NEGLIGIBLE]
        else:
            spare, axes = np.linalg.eigh(np.eye(self.rank) - self._summed(basis, basis))
            inverses = (axes / np.where(spare > _NEGLIGIBLE, spare, np.inf)[:, None]) @ axes.mT
            self._influence = np.einsum("np,npq->nq", basis, inverses[clusters])
            self._alone = axes.mT[spare <= _NEGLIGIBLE]

    def _summed(self, first: Array, second: Array) -> Array:
        """Each cluster's firstᵀ second."""
        products = (first[:, :, None] * second[:, None]).reshape(len(first), -1)
        return (self._members @ products).reshape(self.count, first.shape[1], -1)

    def test(self, rows: Array) -> tuple[Array, Array, float]:
        """The estimates (measures, q) of q contrasts, their covariance, and its Wishart df."""
        rows = rows @ self._rotation
        weights = self._influence @ rows.T
        moves = np.moveaxis(self._summed(weights, self._residuals), -1, 0)
        # No residual shows the error of a coefficient that rests on one cluster alone.
        is_blind = ((self._alone @ rows.T) ** 2).sum() > _NEGLIGIBLE * (rows**2).sum()
        df = np.nan if is_blind else self._wishart_df(weights)
        return (rows @ self._coefficients).T, moves.mT @ moves, df

    def _wishart_df(self, weights: Array) -> float:
        """Tipton and Pustejovsky 2015, Journal of Educational and Behavioral Statistics 40:604."""
        fitted = self._summed(weights, self._basis)
        scales, axes = np.linalg.eigh(weights.T @ weights - (fitted @ fitted.mT).sum(axis=0))
        if scales[0] <= 1e-14 * scales[-1]:
            return np.nan
        weights, fitted = weights @ axes / np.sqrt(scales), (axes / np.sqrt(scales)).T @ fitted
        own, lost = self._summed(weights, weights), fitted @ fitted.mT
        own_trace, lost_trace = np.einsum("gss->g", own), np.einsum("gss->g", lost)
        cross = np.tensordot(fitted, fitted, (0, 0))
        spread = (own * (own - 2 * lost)).sum() + own_trace @ (own_trace - 2 * lost_trace)
        spread += (cross * (cross + cross.transpose(0, 3, 2, 1))).sum()
        return len(scales) * (len(scales) + 1) / spread


def _whitened(columns: Array, people: Array, ratio: float) -> Array:
    """Remove the correlation that a random intercept with this variance ratio induces."""
    counts = np.maximum(np.bincount(people), 1)
    shares = (1 - 1 / np.sqrt(1 + counts * ratio)) / counts
    return columns - (shares[:, None] * (membership(people) @ columns))[people]


def robust_tests(
    design: Array,
    values: Array,
    known: Array,
    people: Array,
    ratios: Array,
    clusters: Array,
    contrasts: Array,
    hypotheses: Sequence[Array],
    small_sample: bool,
) -> tuple[Array, Array, Array, Array]:
    """The variance and df of each contrast, and the F and df of each hypothesis, by measure.

    The estimates are those with each measure's random intercept, of variance ``ratios``. With
    ``small_sample``, the degrees of freedom are Satterthwaite's and F is Hotelling's. Without, they
    are the residual ones, or one less than the clusters.
    """
    variance, df = np.full((2, len(contrasts), values.shape[1]), np.nan)
    f, f_df = np.full((2, len(hypotheses), values.shape[1]), np.nan)
    alike = np.arange(len(ratios))[:, None] if ratios.any() else equal_columns(known)
    for measures in alike:
        rows = known[:, measures[0]]
        if rows.sum() < 3:
            continue
        x, y = design[rows], values[np.ix_(rows, measures)]
        if ratio := ratios[measures[0]]:
            x, y = _whitened(x, people[rows], ratio), _whitened(y, people[rows], ratio)
        jackknife = _Jackknife(x, y, np.unique(clusters[rows], return_inverse=True)[1])
        usual = jackknife.count - (jackknife.rank if jackknife.count == len(x) else 1)
        for place, contrast in enumerate(contrasts):
            _, covariance, own_df = jackknife.test(contrast[None])
            if np.isfinite(own_df):
                variance[place, measures] = covariance[:, 0, 0]
                df[place, measures] = own_df if small_sample else usual
        for place, hypothesis in enumerate(hypotheses):
            estimates, covariance, own_df = jackknife.test(hypothesis)
            if (left := own_df - len(hypothesis) + 1) > 0:
                inverse = np.linalg.pinv(covariance, hermitian=True)
                wald = np.einsum("mq,mqr,mr->m", estimates, inverse, estimates) / len(hypothesis)
                f[place, measures] = wald * (left / own_df if small_sample else 1)
                f_df[place, measures] = left if small_sample else usual
    return variance, df, f, f_df
