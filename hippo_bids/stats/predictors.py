"""The table of a formula's variables: the study's columns, and those that we derive."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from hippo_bids.core.cohort import Cohort, Covariates
from hippo_bids.core.errors import InputError
from hippo_bids.core.image import Array
from hippo_bids.core.text import natural_key, session_key
from hippo_bids.stats.cells import NONE
from hippo_bids.stats.coding import level_name
from hippo_bids.stats.design import Design, code_formula, find_column, match_columns
from hippo_bids.stats.formula import Factor, Formula
from hippo_bids.stats.screening import flag_reason, method_of

TIMES = ("years", "age_baseline")
_NAME_OF_SITE = re.compile(r"(?i)(site|scanner|centre|center|batch)[\W_]?(id|code|no|nr|number)?")
_WHY_NO = {
    "icv": "icv is missing",
    "years": "years needs age or acq_time for each session",
    "age_baseline": "the age at the first visit is missing",
}
_SIDES = {"l": "L", "left": "L", "lh": "L", "r": "R", "right": "R", "rh": "R"}
_NO_SIDE = ("", "none", "both", "bilateral", "control")


@dataclass(frozen=True, eq=False)
class Predictors:
    """``table`` has one row per visit, and ``why_missing`` explains its gaps.

    ``labels`` name numeric codes. ``numbered`` are the sites and the like that were given as
    numbers, and ``as_categories`` the numeric columns with their cells of text kept.
    """

    table: pd.DataFrame
    people: Array
    why_missing: Sequence[Mapping[str, str]]
    source: str
    labels: Mapping[str, Mapping[str, str]] = field(default_factory=dict)
    numbered: Sequence[str] = ()
    as_categories: Mapping[str, pd.Categorical] = field(default_factory=dict)

    def column(self, name: str, flag: str = "--formula") -> str:
        return find_column(name, self.table, self.source, flag)

    @property
    def site(self) -> str | None:
        """The column called site, or else the first that is called scanner, centre or the like."""
        names = [str(name) for name in self.table if _NAME_OF_SITE.fullmatch(str(name))]
        names = [name for name in names if self.table[name].notna().any()]
        return min(names, key=lambda name: name.lower() != "site", default=None)

    def names_in(self, column: str) -> list[str | None]:
        """Each visit's value as the name of a category."""
        values = self.table_for([Factor(column, "C")])[column]
        return [None if pd.isna(value) else level_name(value) for value in values]

    def match(self, formula: Formula) -> Formula:
        return match_columns(formula, self.table, self.source)

    def table_for(self, factors: Sequence[Factor]) -> pd.DataFrame:
        asked = {factor.column for factor in factors if factor.transform == "C"}
        return self.table.assign(**{k: v for k, v in self.as_categories.items() if k in asked})

    def design(self, formula: Formula, also: Sequence[Factor] = ()) -> Design:
        table = self.table_for([*(factor for term in formula.terms for factor in term), *also])
        return code_formula(
            formula, table, self.people, self.source, self.why_missing, self.labels, also
        )

    def only(self, rows: Array, reason: str) -> Predictors:
        """With every other visit's cells missing, for this reason."""
        table = self.table[rows].reindex(self.table.index)
        blank = dict.fromkeys(table.columns, reason)
        return replace(
            self,
            table=table,
            why_missing=[
                why if ok else blank for why, ok in zip(self.why_missing, rows, strict=True)
            ],
            as_categories={
                name: pd.Series(values).where(rows).array
                for name, values in self.as_categories.items()
            },
        )

    def lesion_sides(self, name: str) -> tuple[Array, Array]:
        """L or R for each visit, and whether that side is really affected.

        Unaffected participants are randomly assigned a side, in the same proportion. The mean of
        their two sides would vary less than one side does, and so make the affected people look
        unusual.
        """
        column = self.column(name, "--ipsilateral")
        codes = [code or "" for code in self.names_in(column)]
        words = [self.labels.get(column, {}).get(code, code).casefold() for code in codes]
        if strange := sorted(set(words).difference(_SIDES, _NO_SIDE)):
            cause = f"'{column}' holds '{strange[0]:.30}', which is not a side"
            raise InputError(
                self.source, cause, "Write L or R, and n/a for a participant with no affected side"
            )
        if not any(word in _SIDES for word in words):
            raise InputError(self.source, f"'{column}' is L or R for nobody", "Check --ipsilateral")
        sides = np.array([_SIDES.get(word, "") for word in words], "U1")
        affected = sides != ""
        share = pd.Series(sides[affected] == "L").groupby(self.people[affected]).mean().mean()
        others, places = np.unique(self.people[~affected], return_inverse=True)
        is_left = np.random.default_rng(0).permutation(len(others)) < round(share * len(others))
        sides[~affected] = np.where(is_left[places], "L", "R")
        return sides, affected


def _in_natural_order(names: Sequence[str | None]) -> pd.Categorical:
    return pd.Categorical(names, sorted(set(filter(None, names)), key=natural_key))


def _session_order(sessions: Sequence[str | None], years: Array) -> list[str]:
    """Order the sessions by their mean time if every label has one, or else by label."""
    labels = sorted(set(filter(None, sessions)), key=session_key)
    times = pd.Series(years).groupby(np.array([label or "" for label in sessions])).mean()
    return sorted(labels, key=times.get) if times[labels].notna().all() else labels


def _order_by_session(table: pd.DataFrame, sessions: pd.Categorical, people: Array) -> None:
    """A column that only renames the sessions, such as pre and post, takes their order.

    It is marked as ordered, which no other column is.
    """
    if len(set(people)) == len(people) or len(sessions.categories) < 2:
        return
    for name, values in table.select_dtypes(exclude=["number", "category"]).items():
        if values.nunique() == len(sessions.categories):
            pairs = pd.DataFrame({"ours": sessions, "theirs": values}).dropna().drop_duplicates()
            if len(pairs) == pairs.theirs.nunique() == values.nunique():
                table[name] = pd.Categorical(values, pairs.sort_values("ours").theirs, True)


def gather_predictors(
    cohort: Cohort, read: Covariates, keep_flagged: bool, by_dates: bool
) -> Predictors:
    """Collect the predictors. A study's own column overrides a derived one of the same name."""
    ids = [visit.id for visit in cohort.visits]
    people = np.array([visit.subject for visit in ids])
    table = pd.DataFrame([read.values[visit] for visit in ids], columns=list(read.columns))
    numbered = [
        str(name)
        for name, values in table.select_dtypes("number").items()
        if _NAME_OF_SITE.fullmatch(str(name)) and (values.dropna() % 1 == 0).all()
    ]
    as_categories = {
        name: _in_natural_order([words.get(visit) for visit in ids])
        for name, words in read.as_categories.items()
    }
    for name in numbered:
        codes = [None if pd.isna(code) else level_name(code) for code in table[name]]
        table[name] = as_categories.pop(name) if name in as_categories else _in_natural_order(codes)

    derived: dict[str, object] = {}
    flags: list[str | None] = [None] * len(ids)
    if (icv := np.flatnonzero(cohort.cells.metric == "icv")).size:
        flags = [flag_reason(visit, NONE, "icv", (), keep_flagged) for visit in cohort.visits]
        derived["icv"] = np.where([not flag for flag in flags], cohort.values[:, icv[0]], np.nan)
    times = {
        name: np.array([getattr(read.timings.get(visit), name, np.nan) for visit in ids])
        for name in TIMES
    }
    if any(sessions := [visit.session for visit in ids]):
        order = _session_order(sessions, times["years"] if by_dates else np.full(len(ids), np.nan))
        derived["session"] = ordered = pd.Categorical(sessions, order)
        _order_by_session(table, ordered, people)
    derived["label_source"] = [visit.label_source or "unrecorded" for visit in cohort.visits]
    for name in ("segmenter", "reference_contrast"):
        if any(values := [method_of(visit)[name] for visit in cohort.visits]):
            derived[name] = values
    taken = {name.lower() for name in read.columns}
    derived = {name: values for name, values in (derived | times).items() if name not in taken}
    why_missing = [
        {name: why for name, why in _WHY_NO.items() if name in derived}
        | ({"icv": "icv is flagged"} if flag and "icv" in derived else {})
        | dict(read.reasons[visit])
        for visit, flag in zip(ids, flags, strict=True)
    ]
    table = pd.concat([table, pd.DataFrame(derived)], axis=1)
    source = str(read.source)
    return Predictors(table, people, why_missing, source, read.labels, numbered, as_categories)
