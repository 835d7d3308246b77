"""How well two measurements of the same people agree."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from scipy import special

from hippo_bids.core.image import Array


@dataclass(frozen=True)
class Agreement:
    """The agreement of paired measurements. Differences are second minus first.

    Values are in the units of the measurements, and NaN where they cannot be computed.

    Attributes
    ----------
    n
        The number of pairs.
    mean
        The mean of all measurements.
    within_sd
        The within-participant SD.
    cv_percent
        The coefficient of variation, 100 · ``within_sd`` / |``mean``|. It is NaN for a measure that
        takes both signs.
    icc, icc_low, icc_high
        ICC(A,1), for absolute agreement, and its 95% confidence interval.
    icc_consistency
        ICC(C,1), for consistency.
    bias
        The mean difference.
    loa_low, loa_high
        Bland and Altman's limits of agreement, bias ± 1.96 SD.
    percentile_low, percentile_high
        The 2.5th and 97.5th percentiles of the differences.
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
    """Compute the reliability of paired measurements, such as scan and rescan.

    Parameters
    ----------
    first, second
        Finite values (n,) from the same two or more participants, in the same order.

    Returns
    -------
    Agreement
        Intraclass correlations, the coefficient of variation and the limits of agreement.

    References
    ----------
    McGraw and Wong 1996, Psychological Methods 1:30.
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
