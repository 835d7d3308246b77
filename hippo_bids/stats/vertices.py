"""The analysis of one map. A place is a vertex or a lamella."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from hippo_bids.core.cohort import MapStack
from hippo_bids.core.image import Array
from hippo_bids.core.regions import HEMISPHERES
from hippo_bids.stats.cells import MEAN, derived_sides
from hippo_bids.stats.centring import centre_known
from hippo_bids.stats.comparisons import benjamini_hochberg, carried_forward, person_means
from hippo_bids.stats.effects import coefficient_columns, overall_columns
from hippo_bids.stats.hypotheses import overall_tests
from hippo_bids.stats.model import Model
from hippo_bids.stats.permutation import familywise_p, tfce_p

_KEPT_BY_VERTEX = ("estimate", "r", "r_partial", "t", "p")
_PLACES_AT_ONCE = 256


@dataclass(frozen=True, eq=False)
class MapAnalysis:
    """Arrays over the places. ``terms`` holds, for each term, the columns of a regression table.

    A term of several columns, such as a factor, also has an entry of its own, with its ``f``.
    """

    n: Array
    mean: Array
    sd: Array
    terms: dict[str, dict[str, Array]]


@dataclass(frozen=True, eq=False)
class Inference:
    """Given the ``triangles`` of a surface, the columns of ``enhanced_term`` get TFCE."""

    permutations: int = 0
    seed: int = 0
    triangles: Array | None = None
    enhanced_term: str | None = None
    threads: int = 1


def _spread(means: Array) -> tuple[Array, Array, Array]:
    centred, known, mean = centre_known(means)
    n = known.sum(axis=0)
    squares = np.einsum("nm,nm->m", centred, centred)
    return n, mean, np.sqrt(squares / np.where(n > 1, n - 1, np.nan))


def spread_by_group(model: Model, values: Array, factor: str) -> list[tuple[Array, Array]]:
    """The mean and SD over the people of each of a factor's categories, at each place."""
    members = (
        (model.design.table[factor] == level).to_numpy() for level in model.design.levels(factor)
    )
    spreads = (_spread(person_means(values[rows], model.people[rows])) for rows in members)
    return [(np.where(n > 0, mean, np.nan), sd) for n, mean, sd in spreads]


def _fit_terms(model: Model, values: Array, inference: Inference) -> dict[str, dict[str, Array]]:
    design, is_surface = model.design, inference.triangles is not None
    tests = {term: rows for term, rows in overall_tests(design).items() if len(rows) > 1}
    # In a large cohort one Newton step leaves an error in t of a few thousandths.
    search = {"tolerance": min(len(set(model.people)) / 5000, 0.1), "threads": inference.threads}
    fit = model.fit(values, hypotheses=list(tests.values()), **search)
    shuffles = (model.people, inference.permutations, inference.seed)
    terms = {}
    for column, name in list(enumerate(design.names))[1:]:
        if is_surface:
            terms[name] = found = {key: getattr(fit, key)[column] for key in _KEPT_BY_VERTEX}
        else:
            terms[name] = found = coefficient_columns(model, fit, column)
        if inference.permutations:
            data = (design.matrix, column, values)
            found["p_fwe"] = familywise_p(*data, *shuffles, blocks=model.blocks)
            is_enhanced = column in design.terms.get(inference.enhanced_term or "", ())
            if inference.triangles is not None and is_enhanced:
                clusters = tfce_p(*data, inference.triangles, *shuffles, blocks=model.blocks)
                found["tfce"], found["p_tfce"] = clusters
    for place, (term, rows) in enumerate(tests.items() if is_surface else ()):
        found = overall_columns(fit, place, len(rows))
        terms[term] = {"f": found["f"], "p": found["p"]}
    return terms


def analyse_map(model: Model, values: Array, inference: Inference) -> MapAnalysis:
    """Fit (visits, places). Each term's places are one family, for FDR and for permutations.

    A place is fitted if at least half of the people who have the map have a value there.
    """
    means = person_means(values, model.people)
    starts = range(0, means.shape[1], _PLACES_AT_ONCE)
    parts = [_spread(means[:, start : start + _PLACES_AT_ONCE]) for start in starts]
    n, mean, sd = map(np.concatenate, zip(*parts, strict=True))
    sparse = 2 * n < max(np.isfinite(means).any(axis=1).sum(), 1)
    mean[sparse] = sd[sparse] = np.nan
    if (unusable := carried_forward(values, model.people) | sparse).any():
        values = np.where(unusable, np.nan, values)
    terms = _fit_terms(model, values, inference) if len(model.design.names) > 1 else {}
    for columns in terms.values():
        columns |= {"n": n, "p_fdr": benjamini_hochberg(columns["p"])}
    return MapAnalysis(n, mean, sd, terms)


def resample_profile(positions: Array, values: Array, common: Array) -> Array:
    """One person's (..., lamellae), at sorted ``positions``, interpolated to the cohort's.

    The end lamellae are extended along their slope, within their own width only: extending them as
    constants would bias short hippocampi, whose lamellae are fewer.
    """
    if len(positions) < 2:
        return np.full((*values.shape[:-1], len(common)), np.nan)
    after = np.clip(np.searchsorted(positions, common), 1, len(positions) - 1)
    share = (common - positions[after - 1]) / (positions[after] - positions[after - 1])
    low, high = values[..., after - 1], values[..., after]
    between = np.select([share == 0, share == 1], [low, high], low + share * (high - low))
    return np.where(np.abs(share - 0.5) <= 1, between, np.nan)


def common_positions(profiles: Sequence[Array]) -> Array:
    """The cohort's lamellae: as many as the median person has, at their median positions."""
    count = sorted(map(len, profiles))[len(profiles) // 2]
    return np.median([positions for positions in profiles if len(positions) == count], axis=0)


def sides_to_analyse(stack: MapStack, lesions: Array | None) -> dict[str, Array]:
    """The mean of both sides first, then each side; none that has no value."""
    sides = dict(sorted(stack.sides.items()))
    if tuple(sides) == HEMISPHERES:
        derived = derived_sides(sides["L"], sides["R"], lesions)
        sides = {MEAN: derived[MEAN]} | sides | derived
    return {hemi: values for hemi, values in sides.items() if np.isfinite(values).any()}


def summarise_term(columns: Mapping[str, Array], alpha: float) -> tuple[dict[str, int], int | None]:
    """How many places were tested and are significant, and the place of the smallest p."""
    tested = np.isfinite(columns["p"])
    counts = {"n": columns["n"].max(), "tested": tested.sum()}
    counts["below_fdr"] = (columns["p_fdr"] < alpha).sum()
    for kind in (kind for kind in ("fwe", "tfce") if f"p_{kind}" in columns):
        counts[f"below_{kind}"] = (columns[f"p_{kind}"] < alpha).sum()
    size = np.abs(columns["t" if "t" in columns else "f"])
    peak = int(np.lexsort([-size, columns["p"]])[0]) if tested.any() else None
    return counts, peak
