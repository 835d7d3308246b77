"""How well two measurements of the same people agree."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from scipy import special

from hippo_bids.core.image import Array


@dataclass(frozen=True)
class Agreement:
    """Differences are second less first. Whatever the pairs cannot give is NaN.

    ``icc`` is ICC(A,1), absolute agreement, with its 95% interval, and ``icc_consistency`` is
    ICC(C,1) (McGraw and Wong 1996, Psychological Methods 1:30). ``loa`` are Bland and Altman's
    limits, bias ± 1.96 SD, and ``percentile`` the 2.5th and 97.5th of the differences.
    """

    n: int
    mean: float
    within_sd: float
    cv_percent: float
    icc: float
    icc_low: float
    icc_high: float
    icc_consistency: float
    bias: float
    loa_low: float
    loa_high: float
    percentile_low: float
    percentile_high: float


def measure_agreement(first: Array, second: Array) -> Agreement:
    """Compare one pair of known values from each of two or more people.

    CV = within-person SD / |mean|, which has no meaning for a measure that takes both signs.
    """
    n = len(first)
    if n < 2:
        raise ValueError("agreement needs pairs from two people or more")
    differences, both = second - first, np.concatenate([first, second])
    bias, sd, mean = differences.mean(), differences.std(ddof=1), both.mean()
    within_sd = np.sqrt(np.mean(differences**2) / 2)
    one_sign = mean != 0 and (both.min() >= 0 or both.max() <= 0)
    # Mean squares of the two-way table.
    people, occasions, error = (first + second).var(ddof=1) / 2, n * bias**2 / 2, sd**2 / 2
    with np.errstate(divide="ignore", invalid="ignore"):
        icc = (people - error) / (people + error + 2 * (occasions - error) / n)
        consistency = (people - error) / (people + error)
        a = 2 * icc / (n * (1 - icc))
        b = 1 + a * (n - 1)
        df = (a * occasions + b * error) ** 2 / ((a * occasions) ** 2 + (b * error) ** 2 / (n - 1))
        f = np.array([special.fdtri(n - 1, df, 0.975), 1 / special.fdtri(df, n - 1, 0.975)])
        low, high = n * (people - f * error) / (f * (2 * occasions + (n - 2) * error) + n * people)
    percentile_low, percentile_high = np.percentile(differences, [2.5, 97.5])
    return Agreement(
        n=n,
        mean=mean,
        within_sd=within_sd,
        cv_percent=100 * within_sd / abs(mean) if one_sign else math.nan,
        icc=icc,
        icc_low=low,
        icc_high=high,
        icc_consistency=consistency,
        bias=bias,
        loa_low=bias - 1.96 * sd,
        loa_high=bias + 1.96 * sd,
        percentile_low=percentile_low,
        percentile_high=percentile_high,
    )
