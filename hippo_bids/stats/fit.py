"""The estimates and tests of one model fitted to many measures."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from hippo_bids.core.image import Array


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
