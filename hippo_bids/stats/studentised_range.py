"""The studentised range distribution. SciPy's takes 10 ms per value, too slow for a cohort."""

from __future__ import annotations

from functools import cache

import numpy as np
from scipy import optimize, special, stats

from hippo_bids.core.image import Array


@cache
def _normal_range_tail(groups: int) -> tuple[Array, Array]:
    """Ranges w of ``groups`` standard normal values, and the log probability of exceeding each."""
    ranges = np.linspace(0, 24, 2401)
    highest = np.linspace(-8, 20, 225)[:, None]
    below = special.ndtr(highest)
    share = np.minimum(special.ndtr(highest - ranges) / below, 1)
    some_far_below = -special.expm1((groups - 1) * special.log1p(-share))
    density = groups * stats.norm.pdf(highest) * below ** (groups - 1)
    return ranges, np.log(np.trapezoid(density * some_far_below, highest, axis=0))


def range_tail(q: Array, groups: int, df: int) -> Array:
    """The probability that the studentised range exceeds each q."""
    low, high = np.log(special.chdtri(df, [1 - 1e-15, 1e-15]) / df) / 2
    log_sd = np.linspace(low, high, 400)
    weights = np.exp(df * (log_sd - np.expm1(2 * log_sd) / 2))
    log_tail = np.interp(q[:, None] * np.exp(log_sd), *_normal_range_tail(groups))
    return np.minimum(np.exp(log_tail) @ weights / weights.sum(), 1)


@cache
def range_limit(groups: int, df: int) -> float:
    """The q that is exceeded with a probability of 5%."""
    return optimize.brentq(lambda q: range_tail(np.array([q]), groups, df)[0] - 0.05, 1, 200)
