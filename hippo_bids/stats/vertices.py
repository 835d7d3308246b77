"""The analysis of one map, whose places are vertices or lamellae."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from hippo_bids.core.cohort import MapStack
from hippo_bids.core.image import Array
from hippo_bids.core.regions import HEMISPHERES
from hippo_bids.stats.comparisons import benjamini_hochberg, carried_over, person_means
from hippo_bids.stats.design import Design
from hippo_bids.stats.permutation import familywise_p
from hippo_bids.stats.regional import MEAN, coefficient_columns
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


def common_positions(profiles: Sequence[Array]) -> Array:
    """The cohort's lamellae: as many as the median person has, at their median positions."""
    count = sorted(map(len, profiles))[len(profiles) // 2]
    return np.median([positions for positions in profiles if len(positions) == count], axis=0)


def sides_to_analyse(stack: MapStack) -> dict[str, Array]:
    """The mean of both sides first, then each side; none that has no value."""
    sides = dict(sorted(stack.sides.items()))
    if tuple(sides) == HEMISPHERES:
        sides = {MEAN: (sides["L"] + sides["R"]) / 2} | sides
    return {hemi: values for hemi, values in sides.items() if not np.isnan(values).all()}


def summarise_term(columns: Mapping[str, Array], alpha: float) -> tuple[dict[str, int], int | None]:
    """How many places were tested and are significant, and the place of the smallest p."""
    tested = np.isfinite(columns["p"])
    counts = {"n": columns["n"].max(), "tested": tested.sum()}
    counts["below_fdr"] = (columns["p_fdr"] < alpha).sum()
    if "p_fwe" in columns:
        counts["below_fwe"] = (columns["p_fwe"] < alpha).sum()
    peak = int(np.lexsort([-np.abs(columns["t"]), columns["p"]])[0]) if tested.any() else None
    return counts, peak
