"""False discovery rate, outliers, and comparisons between means and between slopes."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special, stats

from hippo_bids.core.image import Array
from hippo_bids.stats.mixed import membership
from hippo_bids.stats.studentised_range import range_limit, range_tail


def benjamini_hochberg(p: Array) -> Array:
    """Adjust one family of p-values to control the false discovery rate.

    Parameters
    ----------
    p
        The p-values, of any shape. NaN is not counted as a test.

    Returns
    -------
    Array
        The adjusted p-values, of the same shape, and NaN where ``p`` is.

    References
    ----------
    Benjamini and Hochberg 1995.
    """
    adjusted = np.array(p, float)
    tested = np.isfinite(adjusted)
    if tested.any():
        adjusted[tested] = stats.false_discovery_control(adjusted[tested])
    return adjusted


def mad_outliers(values: Array, limit: float = 3.0) -> Array:
    """Mark values more than ``limit`` scaled MADs (1.4826 MAD) from the median.

    When most values are equal the MAD is zero, and none is marked.
    """
    known = values[np.isfinite(values)]
    spread = stats.median_abs_deviation(known, scale="normal") if known.size else 0
    if spread == 0:
        return np.zeros(len(values), bool)
    return np.abs(values - np.median(known)) > limit * spread


def carried_forward(values: Array, people: Array) -> Array:
    """Mark values (visits, measures) that were carried forward from an earlier visit.

    A measure that is copied from visit to visit would falsely suggest that it does not change with
    age. Ties count as copies only where most of a measure's repeats tie, and zeros never do.
    """
    copies = np.zeros(values.shape, bool)
    earlier: dict[object, list[int]] = {}
    pairs = []
    for row, person in enumerate(people.tolist()):
        pairs += [(row, other) for other in earlier.setdefault(person, [])]
        earlier[person].append(row)
    for row, other in pairs:
        copies[row] |= values[row] == values[other]
    if (tied := np.flatnonzero(copies.any(axis=0))).size:
        later, first = np.transpose(pairs)
        some, repeats = values[:, tied], np.zeros((len(values), len(tied)), bool)
        np.logical_or.at(repeats, later, np.isfinite(some[first]))
        counted = np.isfinite(some) & (some != 0)
        ties = copies[:, tied] & counted
        copies[:, tied] = ties & (2 * ties.sum(axis=0) > (repeats & counted).sum(axis=0))
    return copies


def person_means(values: Array, people: Array) -> Array:
    """Average each person's known visits: (people, measures), in the order of the sorted labels."""
    labels, persons = np.unique(people, return_inverse=True)
    if len(labels) == len(people):
        return values[np.argsort(persons)]
    members = membership(persons).astype(np.result_type(values, np.float32))
    means = members @ values
    gaps = np.flatnonzero(~np.isfinite(means).all(axis=1))
    means /= np.bincount(persons)[:, None]
    rows = np.isin(persons, gaps)
    members, known = members[gaps][:, rows], np.isfinite(values[rows])
    counts = members @ known
    means[gaps] = members @ np.where(known, values[rows], 0) / np.where(counts > 0, counts, np.nan)
    return means


def paternoster_z(slope_a: Array, se_a: Array, slope_b: Array, se_b: Array) -> tuple[Array, Array]:
    """z = (a - b) / √(se_a² + se_b²) and its p (Paternoster et al. 1998, Criminology 36:859)."""
    z = (slope_a - slope_b) / np.hypot(se_a, se_b)
    return z, 2 * special.ndtr(-np.abs(z))


@dataclass(frozen=True, eq=False)
class TukeyTest:
    """One entry per pair of samples; ``margin`` is half the simultaneous 95% interval."""

    first: Array
    second: Array
    difference: Array
    margin: Array
    p: Array


def tukey_hsd(samples: Sequence[Array]) -> TukeyTest:
    """Tukey-Kramer differences, first minus second. At least one sample must vary."""
    sizes = np.array([len(sample) for sample in samples])
    means = np.array([sample.mean() for sample in samples])
    df = int(sizes.sum()) - len(samples)
    pooled = sum(len(sample) * sample.var() for sample in samples) / df
    first, second = np.triu_indices(len(samples), 1)
    difference = means[first] - means[second]
    se = np.sqrt(pooled / 2 * (1 / sizes[first] + 1 / sizes[second]))
    p = range_tail(np.abs(difference) / se, len(samples), df)
    return TukeyTest(first, second, difference, range_limit(len(samples), df) * se, p)


def correlate_maps(maps: Array) -> Array:
    """Pearson's r between the rows of (maps, vertices), using pairwise complete vertices."""
    known = np.isfinite(maps)
    counts = known.astype(float) @ known.T
    centred = np.where(known, maps, 0).astype(float)
    centred = (centred - (centred.sum(axis=1) / np.maximum(known.sum(axis=1), 1))[:, None]) * known
    sums = centred @ known.T
    counts[counts < 3] = np.nan
    squares = centred**2 @ known.T - sums**2 / counts
    scale = squares * squares.T
    products = centred @ centred.T - sums * sums.T / counts
    return np.clip(products / np.sqrt(np.where(scale > 0, scale, np.nan)), -1, 1)
