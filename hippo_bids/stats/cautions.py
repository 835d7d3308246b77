"""Warnings about a model that can be fitted, but may not mean what its author thinks."""

from __future__ import annotations

import re
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd
from scipy import special

from hippo_bids.core.cohort import Cohort, VisitFacts
from hippo_bids.core.image import Array
from hippo_bids.core.text import listing
from hippo_bids.stats.cells import NONE
from hippo_bids.stats.centring import centre_known
from hippo_bids.stats.coding import level_name
from hippo_bids.stats.comparisons import benjamini_hochberg, person_means
from hippo_bids.stats.design import Design
from hippo_bids.stats.model import Model, allows_slope, changes_within
from hippo_bids.stats.predictors import Predictors
from hippo_bids.stats.sandwich import equal_columns
from hippo_bids.stats.screening import upstream_stages

_FEW_PEOPLE = 20
_FEW_CLUSTERS = 10
_NAMES_OF_CATEGORIES = (
    *("site", "scanner", "centre", "center", "batch", "group", "diagnosis", "dx"),
    *("cohort", "family", "race", "ethnic", "type"),
)
_NAME_OF_FAMILY = re.compile(r"(?i)(family|fam|pedigree|twin_?pair)[\W_]?(id)?")
_CONFOUNDED_P = 0.01
_USUAL_CODE = re.compile(r"-(1|7+|8+|9+|9+[78])|77+|88+|99+|9+[78]")
_WORDS_FOR_MISSING = ("unknown", "unk", "missing", "n.a.", "nk", "not available", "not known")
_LEAST_WEIGHTY_PEOPLE = 7
_UNEQUAL_FDR = 0.01
_UNEQUAL_SE_RATIO = 1.2


def _suspicious_codes(values: Array) -> list[float]:
    """Common missing-value codes that lie over half the other values' range away from them."""
    distinct = np.unique(values)
    is_usual = np.array([bool(_USUAL_CODE.fullmatch(f"{value:.12g}")) for value in distinct], bool)
    if not (rest := distinct[~is_usual]).size:
        return []
    gaps = np.maximum(rest[0] - distinct, distinct - rest[-1])
    is_apart = gaps > max(np.ptp(rest) / 2, 2)
    # One negative value is odd among counts and scores, though not among -1, 0 and 1.
    is_apart |= (distinct < 0) & (rest[0] >= 0) & (rest[-1] > 3) & ((distinct < 0).sum() <= 2)
    return distinct[is_usual & is_apart].tolist()


def column_warnings(design: Design, predictors: Predictors) -> Iterator[str]:
    """Warn of values that may be misinterpreted, such as missing codes or numeric categories."""
    people = predictors.people[design.included]
    asked = {c.factor.column for term in design.codings for c in term if c.factor.transform == "C"}
    for name in design.predictors:
        values, levels = design.table[name], design.levels(name)
        if name in predictors.numbered and levels and name not in asked:
            yield (
                f"'{name}' holds numbers, which were fitted as {len(levels)} categories, as "
                f"C({name}) would be. For a slope, write center({name})."
            )
        if levels:
            codes = [x for x in map(level_name, levels) if x.casefold() in _WORDS_FOR_MISSING]
            numbers = pd.to_numeric(pd.Series(levels), errors="coerce").dropna().to_numpy(float)
            codes += map(level_name, _suspicious_codes(numbers))
            counts = pd.Series(people).groupby(values.to_numpy()).nunique()
            if len(set(people)) >= _FEW_PEOPLE and (lone := counts.index[counts == 1].tolist()):
                yield (
                    f"Only one person has each of these values of '{name}': "
                    f"{listing(list(map(level_name, lone)))}. Check the spelling."
                )
        else:
            distinct = values.unique()
            codes = list(map(level_name, _suspicious_codes(distinct.astype(float))))
            is_named_so = any(word in name.lower() for word in _NAMES_OF_CATEGORIES)
            if is_named_so and len(distinct) > 2 and (distinct % 1 == 0).all():
                yield f"'{name}' is fitted as a number. If these are categories, write C({name})."
        if codes:
            yield (
                f"'{name}' holds {listing(codes)}, which was fitted as data. If it means missing, "
                "write n/a, say so in the sidecar's Levels, or give --missing-values."
            )


def omission_warnings(model: Model, predictors: Predictors, effect: str | None) -> Iterator[str]:
    """Warn of sites and families that are in the tables but not in the model."""
    design, used = model.design, {*model.design.predictors, *model.groups}
    first = np.unique(model.people, return_index=True)[1]
    table = predictors.table[design.included].iloc[first]
    if effect is None:
        return
    for name in (name for name in table if _NAME_OF_FAMILY.fullmatch(name) and name not in used):
        if table[name].nunique() >= _FEW_CLUSTERS and table[name].dropna().duplicated().any():
            yield f"Some people share a '{name}', but count as independent. Add (1 | {name})."
    if (site := predictors.site) and site not in used and table[site].nunique() > 1:
        tested = pd.Series(design.matrix[first, design.names.index(effect)], table.index)
        tested = tested[table[site].notna()]
        count, within = (
            table[site].nunique(),
            tested - tested.groupby(table[site], observed=True).transform("mean"),
        )
        if tested.var() > 0 and len(tested) > count:
            p = special.betainc(
                (len(tested) - count) / 2, (count - 1) / 2, within.var() / tested.var()
            )
            if p < _CONFOUNDED_P:
                yield (
                    f"{effect} differs between the levels of '{site}', which is not in the model, "
                    "so it is confounded with any difference between scanners. Add it to "
                    "--formula."
                )


def _time_warnings(model: Model) -> Iterator[str]:
    design, people = model.design, model.people
    changing = [
        name
        for name in design.predictors
        if name != "icv" and changes_within(design.table[name], people).any()
    ]
    if "age" in changing and not design.levels("age") and len(changing) == 1:
        spans = design.table["age"].groupby(people).agg(np.ptp)
        if "age_baseline" not in design.predictors and (spans >= 1).mean() > 0.1:
            yield (
                "'age' mixes differences between participants with change within participants. To "
                "separate the two, write years + age_baseline."
            )
    if model.robust or not changing:
        return
    sloped = [name for name in changing if allows_slope(design.table[name], people)]
    if model.slope is None and sloped:
        yield (
            f"'{sloped[0]}' has no random slope. If people change at different rates, its p-values "
            "are too small."
        )
    elif others := [n for n in sloped if n not in (model.slope_name, "age", "years", "session")]:
        yield (
            f"Only {model.slope_name} has a random slope, not {listing(others)}. If that effect "
            "differs between people, give --robust."
        )
    elif model.slope is None:
        for name in (name for name in changing if not design.levels(name)):
            spans = design.table[name].groupby(people).agg(np.ptp)
            spans = spans[spans > 0]
            if len(spans) >= _FEW_PEOPLE and spans.std() > 0.3 * spans.mean():
                yield (
                    f"'{name}' changes much more in some people than in others, and too few have a "
                    "third visit for a random slope. If their rates differ, give --robust."
                )


def model_warnings(model: Model, permutes: bool) -> Iterator[str]:
    design, head_count = model.design, len(set(model.people))
    if len(design.names) > 1 and head_count < _FEW_PEOPLE:
        yield (
            f"With {head_count} people, only large effects can be detected, and a single outlier "
            "can create or hide one. Look at the scatter plots."
        )
    for name, variables in zip(design.names, design.variables, strict=True):
        bends = any(
            other != variables or "^" in other_name
            for other_name, other in zip(design.names, design.variables, strict=True)
            if name in other and other_name != name and not design.levels(name)
        )
        if bends and design.table[name].min() > 0:
            yield (
                f"'{name}' is in an interaction or a power, so the lower-order terms are effects "
                f"at {name} = 0. Write center({name}) to get them at the cohort's mean."
            )
    yield from _time_warnings(model)
    for name, labels in list(model.groups.items())[-1:]:
        if len(set(labels)) < _FEW_CLUSTERS and (permutes or model.robust):
            yield (
                f"Permutations and robust errors treat each '{name}' as one unit, and "
                f"{len(set(labels))} give them little power. Write C({name}) instead."
            )


def variance_warnings(model: Model, values: Array) -> Iterator[str]:
    """Warn of heteroscedasticity that would bias a coefficient's standard error.

    This is Koenker's test (1981, Journal of Econometrics 17:107) in the one direction that biases
    the coefficient's standard error. It takes each person's mean, so it sees only what differs
    between people.
    """
    design = model.design
    if model.robust or model.groups:
        return
    x, y = (person_means(array, model.people) for array in (design.matrix, values))
    centred, known, _ = centre_known(y)
    p, ratios = np.full((2, *x.shape[1:], y.shape[1]), np.nan)
    is_steady = np.array(
        [not changes_within(pd.Series(column), model.people).any() for column in design.matrix.T]
    )
    for measures in equal_columns(known):
        rows = known[:, measures[0]]
        if (count := rows.sum()) < x.shape[1] + _FEW_CLUSTERS:
            continue
        scaled = x[rows] / np.abs(x).max(axis=0).clip(1e-300)
        influence, own = np.linalg.pinv(scaled, 1e-9), centred[np.ix_(rows, measures)]
        spare = np.maximum(1 - np.einsum("np,pn->n", scaled, influence), 1e-9)[:, None]
        squares, weights = (own - scaled @ (influence @ own)) ** 2 / spare, influence**2
        with np.errstate(divide="ignore", invalid="ignore"):
            ratio = weights @ squares / weights.sum(axis=1)[:, None] / squares.mean(axis=0)
            # The roots are nearly normal, so a single outlier cannot trigger the warning.
            sizes = np.sqrt(squares) - np.sqrt(squares).mean(axis=0)
            # A coefficient that rests on a handful of people has no variance to test.
            is_broad = weights.sum(axis=1) ** 2 >= _LEAST_WEIGHTY_PEOPLE * (weights**2).sum(axis=1)
            weights = weights - weights.mean(axis=1, keepdims=True)
            r = weights @ sizes / np.outer(*map(np.linalg.norm, (weights, sizes), (2, 2), (1, 0)))
        tails = special.betainc((count - x.shape[1] - 1) / 2, 0.5, np.clip(1 - r**2, 0, 1))
        p[:, measures] = np.where(is_broad[:, None], tails, np.nan)
        ratios[:, measures] = np.sqrt(ratio)
    is_steady[0] = False
    p[~is_steady] = np.nan
    is_off = np.abs(np.log(np.maximum(ratios, 1e-9))) > np.log(_UNEQUAL_SE_RATIO)
    unequal = (benjamini_hochberg(p) < _UNEQUAL_FDR) & is_off
    if terms := [design.labels[column] for column in np.flatnonzero(unequal.any(axis=1))]:
        yield (
            f"The residual variance differs with {listing(terms, 4)} in "
            f"{unequal.any(axis=0).sum()} of {y.shape[1]} regional measures, so those p-values "
            "are unreliable. Give --robust."
        )


def unbalanced_outlier_warnings(model: Model, lost: Array) -> Iterator[str]:
    """``lost`` says of each visit whether a value was excluded as an outlier."""
    design, people = model.design, model.people
    for name in design.predictors:
        for level, label in zip(design.levels(name), design.level_labels(name), strict=True):
            member = (design.table[name] == level).to_numpy()
            own, total = len(set(people[lost & member])), len(set(people[lost]))
            if own > 2 and special.bdtrc(own - 1, total, member.mean()) < 0.01:
                yield (
                    f"{own} of the {total} people with outliers have {name} {label}. Outlier "
                    "exclusion may be removing the effect: compare with a run without "
                    "--outlier-mads."
                )


def acquisition_warnings(cohort: Cohort) -> Iterator[str]:
    labels = cohort.cells.groupby("metric", sort=False).acq.unique()
    if mixed := [
        str(name) for name, seen in labels.items() if NONE in list(seen) and len(seen) > 1
    ]:
        yield (
            f"{listing(mixed)}: some visits have an acq label and some have none, as when one "
            "protocol is missing. Those without are fitted separately, whatever their protocol. "
            "Choose one protocol with --bids-filter-file at the participant level."
        )


def metric_caveats(
    visits: Sequence[VisitFacts], metrics: Sequence[str], keep_flagged: bool
) -> dict[str, list[str]]:
    """For each metric, the warnings that the participant level gave on the stages it needs.

    One that names a model, such as SANDI, stays with that model's metrics.
    """
    counts: dict[str, Counter[str]] = defaultdict(Counter)
    levels = ("warning", "flag") if keep_flagged else ("warning",)
    examples: dict[tuple[str, str], str] = {}
    for visit in visits:
        found = set()
        models = {
            name.partition("_")[0]
            for name, s in visit.metric_stages.items()
            if s == "microstructure"
        }
        for note in (note for note in visit.notes if note.level in levels):
            named = models.intersection(re.findall(r"\w+", note.text.lower()))
            for metric in metrics:
                is_own = (
                    note.stage != "microstructure" or not named or metric.partition("_")[0] in named
                )
                if is_own and note.stage in upstream_stages(visit, metric):
                    found.add(key := (metric, note.code or note.text))
                    examples.setdefault(key, note.text)
        for metric, kind in sorted(found):
            counts[metric][kind] += 1
    return {
        metric: [
            f"{examples[metric, kind]} ({count} of {len(visits)} visits)"
            for kind, count in counts[metric].most_common(3)
        ]
        for metric in metrics
        if metric in counts
    }
