"""Testing a quadratic model against the linear one."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from hippo_bids.core.image import Array
from hippo_bids.stats.fit import Fit
from hippo_bids.stats.regression import fit_model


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
