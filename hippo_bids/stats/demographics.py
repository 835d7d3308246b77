"""The demographics table."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from scipy import special, stats

from hippo_bids.stats.coding import level_name
from hippo_bids.stats.model import changes_within
from hippo_bids.stats.sample import Sample

EVERYONE = "all"
_COLUMNS = ["variable", "level", "group", "n", "percent", "mean", "sd", "min", "max", "test", "p"]
_MOST_GROUPS = 6
_MOST_LEVELS = 60


def _welch_p(samples: list[pd.Series]) -> float:
    """Welch 1951, Biometrika 38:330: the analysis of variance that allows unequal variances."""
    n, mean, variance = (
        np.array([getattr(s, f)() for s in samples]) for f in ("count", "mean", "var")
    )
    if n.min() < 2 or not variance.all():
        return np.nan
    weights, k = n / variance, len(samples)
    spread = ((1 - weights / weights.sum()) ** 2 / (n - 1)).sum() / (k**2 - 1)
    f = weights @ (mean - np.average(mean, weights=weights)) ** 2 / (k - 1)
    return special.fdtrc(k - 1, 1 / (3 * spread), f / (1 + 2 * (k - 2) * spread))


def _describe(values: pd.Series, groups: dict[str, pd.Series]) -> Iterator[dict[str, Any]]:
    samples = {name: values[member].dropna() for name, member in groups.items()}
    rivals = list(samples.values())[1:]
    if pd.api.types.is_numeric_dtype(values):
        test = {"test": "Welch", "p": _welch_p(rivals)} if rivals else {}
        for name, sample in samples.items():
            spread = {"mean": sample.mean(), "sd": sample.std()}
            ends = {"min": sample.min(), "max": sample.max()}
            yield {"group": name, "n": len(sample), **spread, **ends, **test}
        return
    levels, test = sorted(values.dropna().unique()), {}
    counts = np.array([[(sample == level).sum() for level in levels] for sample in rivals])
    if len(levels) > 1 and rivals and counts.any(axis=1).all():
        if counts.shape == (2, 2):
            test = {"test": "Fisher", "p": stats.fisher_exact(counts).pvalue}
        else:
            test = {"test": "chi-square", "p": stats.chi2_contingency(counts).pvalue}
    for level in levels[:_MOST_LEVELS]:
        for name, sample in samples.items():
            share = {"n": (sample == level).sum(), "percent": 100 * (sample == level).mean()}
            yield {"level": level, "group": name, **share, **test}


def demographics_table(sample: Sample) -> pd.DataFrame:
    """Each person's first visit in the model, split by the effect's factor or else the first."""
    model, predictors = sample.models.other, sample.predictors
    design, rows = sample.models.full.design, np.flatnonzero(model.design.included)
    rows = rows[sample.data.has_values[rows]]
    people = predictors.people[rows]
    usual = [name for name in ("age", "sex", predictors.site) if name and name in predictors.table]
    names = [
        n for n in dict.fromkeys([*usual, *design.predictors]) if n not in ("years", "session")
    ]
    table = predictors.table.iloc[rows][names].reset_index(drop=True)
    for name in names:
        if design.levels(name) or not pd.api.types.is_numeric_dtype(table[name]):
            codes, labels = predictors.names_in(name), predictors.labels.get(name, {})
            table[name] = pd.Series(
                [labels.get(codes[row] or "", codes[row]) for row in rows], dtype=object
            )
    factors = [
        name
        for name in dict.fromkeys([*sample.models.effect_variables, *design.predictors])
        if name in names
        and 1 < len(design.levels(name)) <= _MOST_GROUPS
        and (name in sample.models.effect_variables or name not in usual)
        and changes_within(table[name], people).mean() < 0.5
    ]
    if len(set(people)) < len(people):
        years = pd.Series(sample.years[rows]).groupby(people)
        table["visits"] = years.transform("size")
        table["years of follow-up"] = years.transform(lambda own: np.ptp(own.to_numpy()))
    table = table[~pd.Series(people).duplicated()].dropna(axis=1, how="all")
    groups = {EVERYONE: pd.Series(True, table.index)}
    for name in factors[:1]:
        values = table.pop(name)
        groups |= {f"{name} {level_name(x)}": values == x for x in sorted(values.dropna().unique())}
    records = [{"variable": "people", "group": name, "n": m.sum()} for name, m in groups.items()]
    for name, values in table.items():
        records += [{"variable": name, **row} for row in _describe(values, groups)]
    return pd.DataFrame(records, columns=_COLUMNS)
