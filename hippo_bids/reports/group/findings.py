"""Choosing the main findings of a term, and describing them in words."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from hippo_bids.core.regions import PARTS, WHOLE
from hippo_bids.io.formats.tsv import MISSING
from hippo_bids.reports.group.plots import ALPHA
from hippo_bids.reports.words import SIDES, alike, decimal, metric_title, p_value, unit_label

MEASURE = ["metric", "acq", "region"]
_IN_YEARS = {"age": "year of age", "years": "year", "age_baseline": "year of age at baseline"}


def is_leading(rows: pd.DataFrame, keys: Sequence[str] = MEASURE) -> pd.Series:
    """Mark the rows for the mean of both sides or, where there is none, for each side."""
    is_mean = rows.hemi == "mean"
    return is_mean | ~is_mean.groupby([rows[key] for key in keys]).transform("any")


def shown_tests(rows: pd.DataFrame) -> pd.DataFrame:
    """The main tests, and any side that is significant where the mean of both is not."""
    found = rows.p_fdr < ALPHA
    in_mean = (found & (rows.hemi == "mean")).groupby([rows[k] for k in MEASURE]).transform("any")
    return rows[is_leading(rows) | (found & ~in_mean)]


def headlines(tests: pd.DataFrame) -> pd.DataFrame:
    """A finding for each metric that has any: the whole hippocampus's, or else its strongest.

    Volume comes first, then the strongest. Without any, it is the first test of the whole.
    """
    shown = shown_tests(tests[tests.p.notna()])
    found = shown[shown.p_fdr < ALPHA]
    if found.empty:
        return shown.iloc[np.argsort((shown.region != WHOLE).to_numpy(), kind="stable")[:1]]
    ranked = found.assign(is_part=found.region != WHOLE).sort_values(
        ["is_part", "p"], kind="stable"
    )
    first = ranked.drop_duplicates(["metric", "acq"])
    return first.iloc[np.lexsort([first.p, first.metric != "volume"])]


def _per(part: Mapping[str, Any]) -> str:
    """Describe what an increase of one in a design column means."""
    name = part["column"]
    if part.get("level") is not None:
        than = f" than with {part['reference']}" if part["reference"] is not None else ""
        return f"with {name} {part['level']}{than}"
    if part["factor"] == f"scale({name})":
        return f"for each SD of {name}"
    if part["factor"] not in (name, f"center({name})"):
        return f"for each unit of {part['factor']}"
    return (
        f"for each {_IN_YEARS.get(name) or ('mm³ of icv' if name == 'icv' else f'unit of {name}')}"
    )


def effect_title(parts: Sequence[Mapping[str, Any]]) -> str:
    """As in 'age × dx patient − control'."""

    def title(part: Mapping[str, Any]) -> str:
        if part.get("level") is None:
            return part["factor"]
        return f"{part['column']} " + " − ".join(filter(None, [part["level"], part["reference"]]))

    return " × ".join(map(title, parts))


def estimate_text(row: Any, is_signed: bool = True) -> tuple[str, str]:
    """The estimate with its unit, and its interval; as absolute values unless ``is_signed``."""
    values = [row.estimate, row.ci_low, row.ci_high]
    if not is_signed and row.estimate < 0:
        values = [-row.estimate, -row.ci_high, -row.ci_low]
    (estimate, low, high), power = alike(values)
    power = f" {power}".rstrip().replace(" ", "\N{NO-BREAK SPACE}")
    amount = f"{estimate}{power} {unit_label(row.unit)}".strip()
    return amount, f"95% CI {low}{power} to {high}{power}"


def _subject(row: Any) -> str:
    title = metric_title(row.metric, row.acq)
    if row.metric == "icv":
        return title
    side = "" if row.hemi in ("mean", MISSING) else f"{SIDES[row.hemi]} "
    article = "the " if side or row.region in (WHOLE, *PARTS.values()) else ""
    return f"{title} {'of' if row.metric == 'volume' else 'in'} {article}{side}{row.region}"


@dataclass(frozen=True)
class Effect:
    """An effect: the product of the factors ``parts``, with interacting ones fixed at ``held``."""

    term: str
    parts: Sequence[Mapping[str, Any]]
    held: Sequence[str] = ()

    @classmethod
    def of(cls, model: Mapping[str, Any]) -> Effect:
        """A record of 0.1.0 has only the column's name."""
        name = model["effect"] or ""
        column, _, level = name.removesuffix("]").partition("[T.")
        plain = {"factor": name, "column": name}
        if level and ":" not in name:
            plain = {"column": column, "level": level, "reference": "the reference"}
        parts = model.get("effect_parts", [plain])
        return cls(model.get("effect_term") or name, parts, model.get("effect_held", ()))

    def sentence(self, row: Any) -> str:
        subject, is_found = _subject(row), row.p_fdr < ALPHA
        if hasattr(row, "f"):
            test = f"F({row.df_term:g}, {row.df:.0f}) = {decimal(row.f, 1)}"
            verb = "depends on" if is_found else "shows no clear dependence on"
            return f"{subject} {verb} {self.term} ({test})."
        *inner, last = sorted(self.parts, key=lambda part: part.get("level") is not None)
        if inner:
            steps = " and ".join(_per(part).replace(" than with ", " against ") for part in inner)
            subject += f": its change {steps}"
        where = f", where {' and '.join(self.held)}" if self.held else ""
        amount, interval = estimate_text(row, not is_found)
        if not is_found:
            step = _per(last).replace(" than with ", " against ")
            return f"{subject} shows no clear difference {step}{where}: {amount} ({interval})."
        direction = "higher" if row.estimate > 0 else "lower"
        return f"{subject} is {amount} {direction} ({interval}) {_per(last)}{where}."


def statistics_text(row: Any) -> str:
    """The standardised effect size with its interval, the p-values and the number of people."""
    if hasattr(row, "f"):
        explained = row.f * row.df_term / (row.f * row.df_term + row.df)
        size = f"Partial η² = {decimal(explained, 2)}"
    else:
        is_difference = np.isfinite(getattr(row, "d", np.nan))
        key, name = ("d", "Cohen's d") if is_difference else ("r_partial", "Partial r")
        size = f"{name} = {decimal(getattr(row, key), 2)}"
        low, high = (getattr(row, f"{key}_{end}", np.nan) for end in ("low", "high"))
        size += f" ({decimal(low, 2)} to {decimal(high, 2)})" if np.isfinite(low) else ""
    side = f"{SIDES['mean'].capitalize()}. " if row.hemi == "mean" else ""
    return f"{side}{size}, {p_value(row.p)}, {p_value(row.p_fdr, 'FDR p')}, n = {row.n:,}."


def brief_text(row: Any) -> str:
    """A short description of a side or a contrast, shown beneath a finding."""
    corrected = p_value(row.p_fdr, "FDR p")
    if hasattr(row, "f"):
        return f"F = {decimal(row.f, 1)}, {corrected}"
    return "{} ({}), {}".format(*estimate_text(row), corrected)
