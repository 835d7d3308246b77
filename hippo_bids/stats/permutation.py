"""Family-wise error control by permuting people, with covariates and repeated visits."""

from __future__ import annotations

import numpy as np
from scipy import sparse, special

from hippo_bids.core.image import Array
from hippo_bids.stats.regression import centre_known, fit_model, number_people

_CELLS_AT_ONCE = 2_000_000
_SHUFFLES_AT_ONCE = 1000


def familywise_p(
    design: Array,
    column: int,
    values: Array,
    people: Array | None = None,
    permutations: int = 5000,
    seed: int = 0,
) -> Array:
    """The p-value of one design column in each measure, corrected over all the measures.

    Smith's scheme (Winkler et al. 2014, NeuroImage 92:381): the part of the column that the
    covariates do not explain is shuffled, and the whole model is fitted again. The data stay in
    place, so each measure keeps its own missing visits. People are shuffled whole, and what
    varies within a person is flipped in sign. The correction is by the smallest p of each shuffle.
    """
    corrected = np.full(values.shape[1], np.nan)
    testable = np.flatnonzero(np.isfinite(fit_model(design, values, people).estimate[column]))
    if not testable.size:
        return corrected
    covariates = np.delete(design, column, axis=1)
    ratio = fit_model(covariates, values, people).variance_ratio
    rows = np.isfinite(values[:, testable]).any(axis=1)
    persons = number_people(None if people is None else np.asarray(people)[rows], int(rows.sum()))
    basis, strengths, _ = np.linalg.svd(np.linalg.qr(covariates)[0][rows], full_matrices=False)
    basis = basis[:, strengths > 1e-8]
    tested = design[rows, column] - basis @ (basis.T @ design[rows, column])
    shuffles = _shuffle(tested / np.linalg.norm(tested), persons, permutations, seed)

    # Complete measures come first, as a run of them shares one design.
    testable = testable[np.argsort(np.isnan(values[:, testable]).sum(axis=0), kind="stable")]
    step = max(1, _CELLS_AT_ONCE // (max(len(basis), _SHUFFLES_AT_ONCE) * basis.shape[1]))
    smallest = np.ones(permutations)
    for start in range(0, len(testable), step):
        part = testable[start : start + step]
        model = _CovariateModel(basis, values[np.ix_(rows, part)], persons, ratio[part])
        corrected[part] = _p_value(
            model.explained(tested[None] / np.linalg.norm(tested))[0], model.df
        )
        for first in range(0, permutations, _SHUFFLES_AT_ONCE):
            batch = slice(first, first + _SHUFFLES_AT_ONCE)
            explained = model.explained(shuffles[batch])
            for df in np.unique(model.df):
                p = _p_value(explained[:, model.df == df].max(axis=1), df)
                smallest[batch] = np.minimum(smallest[batch], p)
    # A shuffle that repeats the observed order must count, whatever the rounding.
    as_extreme = np.searchsorted(np.sort(smallest), corrected[testable] * (1 + 1e-7), side="right")
    corrected[testable] = (1 + as_extreme) / (1 + permutations)
    return corrected


def _shuffle(column: Array, people: Array, count: int, seed: int) -> Array:
    generator = np.random.default_rng(seed)
    means = np.bincount(people, column) / np.bincount(people)
    between = generator.permuted(np.tile(means, (count, 1)), axis=1)
    signs = generator.choice([-1.0, 1.0], between.shape)
    return between[:, people] + signs[:, people] * (column - means[people])


def _p_value(explained: Array, df: Array) -> Array:
    """The two-sided p of t² = df R² / (1 - R²)."""
    return special.betainc(df / 2, 0.5, np.clip(1 - explained, 0, 1))


class _CovariateModel:
    """Measures with the covariates fitted by generalised least squares, ready for one more column.

    The variance ratios come from the covariates alone, so they favour no order of that column.
    """

    def __init__(self, covariates: Array, values: Array, people: Array, ratio: Array) -> None:
        centred, known, _ = centre_known(values)
        self._members = sparse.csr_array((np.ones(len(people)), (people, np.arange(len(people)))))
        self._people, self._repeated = people, bool(ratio.any())
        shared = known.all() and not self._repeated
        self._known = known[:, :1].astype(float) if shared else known.astype(float)
        if self._repeated:
            self._shrinkage = (ratio / (1 + ratio * (self._members @ self._known)))[people]
            self._pairs = (self._members.T @ self._members).nonzero()
            first, second = self._pairs
            self._pair_weights = (self._shrinkage * self._known)[first] * self._known[second]

        weighted = np.stack([self._weigh(column[:, None]) for column in covariates.T])
        eigenvalues, eigenvectors = np.linalg.eigh((covariates.T @ weighted).T)
        spanned = eigenvalues > 1e-12 * eigenvalues[:, -1:]
        roots = eigenvectors / np.sqrt(np.where(spanned, eigenvalues, np.inf))[:, None, :]
        # V⁻¹Z, with each measure's Z made orthonormal under V⁻¹.
        self._directions = np.einsum("inm,mij->jnm", weighted, roots)
        loadings = (self._directions * centred).sum(axis=1)
        self._residuals = self._weigh(centred) - (self._directions * loadings[:, None]).sum(axis=0)
        self._squares = (self._residuals * centred).sum(axis=0)
        self.df = known.sum(axis=0) - spanned.sum(axis=1) - 1

    def _weigh(self, values: Array) -> Array:
        """V⁻¹ times the values, zero at the missing visits."""
        values = values * self._known
        if not self._repeated:
            return values
        return (values - self._shrinkage * (self._members @ values)[self._people]) * self._known

    def explained(self, columns: Array) -> Array:
        """The partial R² (columns, measures) of each row of ``columns``, of about unit length."""
        lengths = columns**2 @ self._known
        if self._repeated:
            first, second = self._pairs
            lengths -= (columns[:, first] * columns[:, second]) @ self._pair_weights
        for direction in self._directions:
            lengths -= (columns @ direction) ** 2
        lengths[lengths < 1e-12] = np.inf
        return (columns @ self._residuals) ** 2 / lengths / np.maximum(self._squares, 1e-300)
