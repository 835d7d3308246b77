"""Family-wise error control by permuting people, with covariates and repeated visits."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import tfce
from scipy import special

from hippo_bids.core.image import Array
from hippo_bids.stats.centring import centre_known
from hippo_bids.stats.mixed import membership
from hippo_bids.stats.regression import fit_model, number_people

_CELLS_AT_ONCE = 2_000_000
_SHUFFLES_AT_ONCE = 1000


class _Shuffling:
    """One design column's permutations, and the measures in which it can be tested."""

    def __init__(
        self,
        design: Array,
        column: int,
        values: Array,
        people: Array | None,
        blocks: Array | None,
        count: int,
        seed: int,
    ) -> None:
        testable = np.flatnonzero(np.isfinite(fit_model(design, values, people).estimate[column]))
        # Complete measures come first, as a run of them shares one design.
        self.testable = testable[np.argsort(np.isnan(values).sum(axis=0)[testable], kind="stable")]
        if not testable.size:
            return
        covariates = np.delete(design, column, axis=1)
        self._ratio, self._values = fit_model(covariates, values, people).variance_ratio, values
        self._rows = rows = np.isfinite(values[:, testable]).any(axis=1)
        self._people = number_people(number_people(people, len(design))[rows], int(rows.sum()))
        basis, strengths, _ = np.linalg.svd(np.linalg.qr(covariates)[0][rows], full_matrices=False)
        self._basis = basis = basis[:, strengths > 1e-8]
        tested = design[rows, column] - basis @ (basis.T @ design[rows, column])
        self.observed = tested[None] / np.linalg.norm(tested)
        if blocks is None:
            self.shuffles = _shuffle(self.observed[0], self._people, count, seed)
        else:
            blocks = number_people(np.asarray(blocks)[rows], int(rows.sum()))
            signs = np.random.default_rng(seed).choice([-1.0, 1.0], (count, blocks.max() + 1))
            self.shuffles = signs[:, blocks] * self.observed

    def models(self) -> Iterator[tuple[Array, _CovariateModel]]:
        visits, columns = self._basis.shape
        step = max(1, _CELLS_AT_ONCE // (max(visits, _SHUFFLES_AT_ONCE) * columns))
        for start in range(0, len(self.testable), step):
            part = self.testable[start : start + step]
            values = self._values[np.ix_(self._rows, part)]
            yield part, _CovariateModel(self._basis, values, self._people, self._ratio[part])


def _batches(count: int) -> list[slice]:
    return [slice(first, first + _SHUFFLES_AT_ONCE) for first in range(0, count, _SHUFFLES_AT_ONCE)]


def familywise_p(
    design: Array,
    column: int,
    values: Array,
    people: Array | None = None,
    permutations: int = 5000,
    seed: int = 0,
    *,
    blocks: Array | None = None,
) -> Array:
    """Test one design column by permutation, with family-wise error control over all measures.

    The method is Smith's: the column is orthogonalised to the covariates and permuted, and the
    whole model is refitted. The data stay in place, so each measure keeps its own missing visits.
    Participants are permuted as whole units, and within-participant deviations are sign-flipped.
    The correction uses the distribution of the minimum p.

    Parameters
    ----------
    design
        The design matrix (visits, columns), with the intercept first.
    column
        The index of the column to test.
    values
        The measures (visits, measures), NaN where missing.
    people
        The participant (visits,) of each visit. By default each visit is a different person.
    permutations
        The number of permutations.
    seed
        The seed of the random number generator.
    blocks
        The block (visits,) of each visit, for participants who are not exchangeable, as in families
        or with unequal variances. Whole blocks are then sign-flipped instead of permuted.

    Returns
    -------
    Array
        Corrected two-sided p-values (measures,), NaN where the column cannot be tested.

    References
    ----------
    Winkler et al. 2014, NeuroImage 92:381.
    """
    corrected = np.full(values.shape[1], np.nan)
    shuffling = _Shuffling(design, column, values, people, blocks, permutations, seed)
    if not (testable := shuffling.testable).size:
        return corrected
    smallest = np.ones(permutations)
    for part, model in shuffling.models():
        corrected[part] = _p_value(model.correlations(shuffling.observed)[0] ** 2, model.df)
        for batch in _batches(permutations):
            explained = model.correlations(shuffling.shuffles[batch]) ** 2
            for df in np.unique(model.df):
                p = _p_value(explained[:, model.df == df].max(axis=1), df)
                smallest[batch] = np.minimum(smallest[batch], p)
    # A permutation that repeats the observed order must count, whatever the rounding.
    as_extreme = np.searchsorted(np.sort(smallest), corrected[testable] * (1 + 1e-7), side="right")
    corrected[testable] = (1 + as_extreme) / (1 + permutations)
    return corrected


def tfce_p(
    design: Array,
    column: int,
    values: Array,
    triangles: Array,
    people: Array | None = None,
    permutations: int = 5000,
    seed: int = 0,
    *,
    blocks: Array | None = None,
) -> tuple[Array, Array]:
    """Test one design column on a surface by threshold-free cluster enhancement (TFCE).

    The t map is enhanced for both signs with E = 1 and H = 2, as is usual on a surface. The
    permutations are those of `familywise_p`.

    Parameters
    ----------
    design
        The design matrix (visits, columns), with the intercept first.
    column
        The index of the column to test.
    values
        The maps (visits, vertices), NaN where missing.
    triangles
        The vertex indices (triangles, 3) of the mesh, counted from 0.
    people
        The participant (visits,) of each visit. By default each visit is a different person.
    permutations
        The number of permutations.
    seed
        The seed of the random number generator.
    blocks
        The block (visits,) of each visit, as for `familywise_p`.

    Returns
    -------
    enhanced : Array
        The signed TFCE statistic (vertices,).
    p : Array
        Its family-wise corrected p-value (vertices,).

    References
    ----------
    Smith and Nichols 2009, NeuroImage 44:83.
    """
    enhanced, corrected = np.full((2, values.shape[1]), np.nan)
    shuffling = _Shuffling(design, column, values, people, blocks, permutations, seed)
    if not (testable := shuffling.testable).size:
        return enhanced, corrected
    columns = np.vstack([shuffling.observed, shuffling.shuffles])
    t = np.zeros((len(columns), values.shape[1]), np.float32)
    for part, model in shuffling.models():
        for batch in _batches(len(columns)):
            r = model.correlations(columns[batch])
            t[batch, part] = r * np.sqrt(model.df / np.maximum(1 - r**2, 1e-9))
    neighbours = tfce.adjacency_from_faces(triangles + 1, values.shape[1])
    for batch in _batches(len(columns)):
        t[batch] = tfce.tfce(t[batch].T, adjacency=neighbours, E=1.0, H=2.0).T
    enhanced[testable] = t[0, testable]
    largest = np.sort(np.abs(t[1:]).max(axis=1))
    smaller = np.searchsorted(largest, np.abs(enhanced[testable]) * (1 - 1e-5))
    corrected[testable] = 1 - smaller / (1 + permutations)
    return enhanced, corrected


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
        self._members = membership(people)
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

    def correlations(self, columns: Array) -> Array:
        """The partial r (columns, measures) of each row of ``columns``, of about unit length."""
        lengths = columns**2 @ self._known
        if self._repeated:
            first, second = self._pairs
            lengths -= (columns[:, first] * columns[:, second]) @ self._pair_weights
        for direction in self._directions:
            lengths -= (columns @ direction) ** 2
        lengths[lengths < 1e-12] = np.inf
        return (
            columns
            @ self._residuals
            / np.sqrt(lengths)
            / np.sqrt(np.maximum(self._squares, 1e-300))
        )
