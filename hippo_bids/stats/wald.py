"""Wald tests of one or several contrasts, for many measures at once."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from hippo_bids.core.image import Array


@dataclass(frozen=True, eq=False)
class Estimates:
    """A fit in the coordinates of an orthonormal design.

    ``coefficients`` is (measures, p) and ``covariance`` (measures, p, p). ``variance`` is that of
    one visit about the model. ``df_of`` gives the degrees of freedom (contrasts, measures) of
    contrasts that are (contrasts, p) or (measures, contrasts, p).
    """

    coefficients: Array
    covariance: Array
    variance: Array
    df_of: Callable[[Array], Array]


def contrast_variance(matrices: Array, contrasts: Array) -> Array:
    """cᵀMc as (contrasts, measures)."""
    return ((contrasts @ matrices) * contrasts).sum(axis=-1).T


def joint_tests(estimates: Estimates, hypotheses: Sequence[Array]) -> tuple[Array, Array]:
    """F and its denominator's degrees of freedom, each (hypotheses, measures).

    The degrees of freedom of a hypothesis's independent directions are pooled as in Fai and
    Cornelius 1996, Journal of Statistical Computation and Simulation 54:363.
    """
    f, df = np.full((2, len(hypotheses), len(estimates.coefficients)), np.nan)
    for place, rows in enumerate(hypotheses):
        variances, axes = np.linalg.eigh(np.nan_to_num(rows @ estimates.covariance @ rows.T))
        directions = axes.mT @ rows
        sizes = np.einsum("mqp,mp->mq", directions, estimates.coefficients)
        f[place] = (sizes**2 / np.where(variances > 0, variances, np.nan)).mean(axis=1)
        each = estimates.df_of(directions)
        expected = (each / np.maximum(each - 2, 1e-9)).sum(axis=0)
        df[place] = np.where(
            each.min(axis=0) > 2, 2 * expected / (expected - len(rows)), each.min(axis=0)
        )
    return f, df
