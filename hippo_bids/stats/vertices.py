"""The analysis of one map, whose places are vertices or lamellae."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from hippo_bids.core.image import Array
from hippo_bids.stats.comparisons import benjamini_hochberg, carried_over, person_means
from hippo_bids.stats.design import Design
from hippo_bids.stats.permutation import familywise_p
from hippo_bids.stats.regional import coefficient_columns
from hippo_bids.stats.regression import centre_known, fit_model


@dataclass(frozen=True, eq=False)
class MapAnalysis:
    """Arrays over the places. ``terms`` holds, for each term, the columns of a regression table."""

    n: Array
    mean: Array
    sd: Array
    terms: dict[str, dict[str, Array]]


def analyse_map(
    design: Design, values: Array, people: Array, permutations: int = 0, seed: int = 0
) -> MapAnalysis:
    """Fit (visits, places). Each term's places are one family, for FDR and for permutations.

    A place is fitted if at least half of the people who have the map have a value there.
    """
    centred, known, mean = centre_known(person_means(values, people))
    n = known.sum(axis=0)
    sd = np.sqrt(np.einsum("nm,nm->m", centred, centred) / np.where(n > 1, n - 1, np.nan))
    sparse = 2 * n < max(known.any(axis=1).sum(), 1)
    mean[sparse] = sd[sparse] = np.nan
    if (unusable := carried_over(values, people) | sparse).any():
        values = np.where(unusable, np.nan, values)
    terms = {}
    if len(design.names) > 1:
        fit = fit_model(design.matrix, values, people)
        for column, name in list(enumerate(design.names))[1:]:
            terms[name] = coefficient_columns(fit, column) | {"n": n}
            terms[name]["p_fdr"] = benjamini_hochberg(terms[name]["p"])
            if permutations:
                p_fwe = familywise_p(design.matrix, column, values, people, permutations, seed)
                terms[name]["p_fwe"] = p_fwe
    return MapAnalysis(n, mean, sd, terms)


def resample_profile(positions: Array, values: Array, common: Array) -> Array:
    """One person's lamellae, at sorted ``positions``, interpolated to the cohort's.

    The end lamellae are extended along their slope, within their own width only: holding them
    level would bias short hippocampi, whose lamellae are fewer.
    """
    if len(positions) < 2:
        return np.full(len(common), np.nan)

    def extended(array: Array) -> Array:
        return (
            np.concatenate([[3 * array[0] - array[1]], 2 * array, [3 * array[-1] - array[-2]]]) / 2
        )

    return np.interp(common, extended(positions), extended(values), np.nan, np.nan)
