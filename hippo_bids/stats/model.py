"""A formula's design together with its random effects and type of standard errors."""

from __future__ import annotations

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from hippo_bids.core.errors import InputError
from hippo_bids.core.image import Array
from hippo_bids.stats.design import Design
from hippo_bids.stats.estimation import LEAST_THIRD_VISITS
from hippo_bids.stats.fit import Fit
from hippo_bids.stats.formula import Factor, Formula
from hippo_bids.stats.predictors import Predictors
from hippo_bids.stats.regression import fit_model

_NAMES_OF_PERSON = ("participant", "participant_id", "subject", "subject_id", "person", "id")
_CLOCKS = ("years", "age", "session")
_NAMES_OF_TIME = ("years", "months", "weeks", "days", "time", "timepoint", "session", "visit")
_LEAST_CHANGING_PEOPLE = 5
_LEAST_GROUPS = 3


@dataclass(frozen=True, eq=False)
class Model:
    """Arrays have a row for each visit that the design includes.

    Each person has a random slope in ``slope``, the values of ``slope_name``. ``groups`` have
    random intercepts, the smallest first. ``robust`` is as in :func:`fit_model`.
    """

    formula: Formula
    design: Design
    people: Array
    slope_name: str | None = None
    slope: Array | None = None
    groups: Mapping[str, Array] = field(default_factory=dict)
    robust: str | None = None

    @property
    def errors(self) -> dict[str, Any]:
        """The arguments of :func:`fit_model` that go beyond an intercept for each person."""
        given = {
            "slope": self.slope,
            "groups": [*self.groups.values()] or None,
            "robust": self.robust,
        }
        return {name: value for name, value in given.items() if value is not None}

    @property
    def blocks(self) -> Array | None:
        """The independent units, unless people are exchangeable."""
        return [self.people, *self.groups.values()][-1] if self.errors else None

    @property
    def tests_change(self) -> bool:
        """Whether a term is the time since the first visit, the session, or another name for it."""
        table, people = self.design.table, self.people
        return any(
            changes_within(table[name], people).any()
            for name in self.design.predictors
            if name.lower() in _NAMES_OF_TIME or getattr(table[name].dtype, "ordered", False)
        )

    def fit(self, values: Array, **options: Any) -> Fit:
        return fit_model(self.design.matrix, values, self.people, **self.errors, **options)

    def kinds(self, fit: Fit) -> Array:
        """``ols`` or ``mixed``, for each measure."""
        is_mixed = (fit.n_visits > fit.n_people) | bool(self.groups and not self.robust)
        return np.where(is_mixed, "mixed", "ols")

    def random_terms(self, fit: Fit) -> Array:
        """The random effects of each measure, in lme4's notation."""
        groups = [] if self.robust else [f"(1 | {name})" for name in self.groups]
        choices: list[list[str]] = [
            [],
            ["(1 | participant)"],
            [f"({self.slope_name} | participant)"],
        ]
        texts = np.array([" + ".join([*own, *groups]) or "n/a" for own in choices], object)
        return texts[(fit.n_visits > fit.n_people).astype(int) + fit.has_slope]


def changes_within(values: pd.Series, people: Array) -> Array:
    """For each visit, whether the person has several values."""
    return values.groupby(people, observed=True).transform("nunique").to_numpy(float) > 1


def allows_slope(values: pd.Series, people: Array) -> bool:
    changing = people[changes_within(values, people)]
    count = len(set(changing))
    return count >= _LEAST_CHANGING_PEOPLE and len(changing) - 2 * count >= LEAST_THIRD_VISITS


def _as_slope(name: str, design: Design, years: pd.Series, people: Array) -> tuple[str, Array]:
    """The variable of the random slope. Age is measured from each person's first visit.

    A factor with more than two levels is replaced by the time in years, if that is known.
    """
    values, levels = design.table[name], design.levels(name)
    if name == "age" and not levels:
        return "years", (values - values.groupby(people).transform("min")).to_numpy(float)
    if not levels:
        return name, values.to_numpy(float)
    is_timed = pd.api.types.is_numeric_dtype(years) and years.notna().all()
    if len(levels) > 2 and is_timed and allows_slope(years, people):
        return "years", years.to_numpy(float)
    order = values.cat.categories if isinstance(values.dtype, pd.CategoricalDtype) else levels
    return name, np.array([list(order).index(value) for value in values], float)


def _nested(groups: Mapping[str, Array], people: Array, source: str) -> dict[str, Array]:
    ordered = dict(sorted(groups.items(), key=lambda item: -len(set(item[1]))))
    for (inner, members), (name, labels) in itertools.pairwise(
        [("participant", people), *ordered.items()]
    ):
        if len(set(labels)) < _LEAST_GROUPS:
            cause = f"'{name}' has too few groups for a random intercept"
        elif len(set(labels)) == len(set(members)):
            cause = f"every {inner} is alone in their '{name}'"
        elif (crossed := changes_within(pd.Series(labels), members)).any():
            cause = f"the {inner} {members[crossed][0]} has more than one '{name}'"
            cause += ", and random intercepts must be nested"
        else:
            continue
        raise InputError(source, cause, f"Leave (1 | {name}) out, or write C({name}) instead")
    return ordered


def build_model(
    formula: Formula,
    predictors: Predictors,
    robust: str | None,
    first: Sequence[str] = (),
    numbers: Sequence[str] = (),
) -> Model:
    """Unless the formula says otherwise, one term that changes within people gets a random slope.

    That is the earliest of the columns ``first``, of time, and of the formula's other columns. A
    visit needs the columns ``numbers`` too.
    """
    source = f"--formula '{formula.text}'"
    personal = [term for term in formula.random if term.group.lower() in _NAMES_OF_PERSON]
    others = [term for term in formula.random if term not in personal]
    if len(personal) > 1 or any(term.slope for term in others):
        remedy = "Write at most one (x | participant), and (1 | group) for each group"
        raise InputError(source, "only participants can have a random slope, and only one", remedy)
    names = list(dict.fromkeys(predictors.column(term.group) for term in others))
    asked = [predictors.column(term.slope) for term in personal if term.slope]
    if both := [name for name in names if (name,) in map(_columns, formula.terms)]:
        raise InputError(source, f"'{both[0]}' is both a fixed and a random term", "Keep one")
    also = [Factor(name, "C") for name in names] + [Factor(n, "center") for n in [*asked, *numbers]]
    design = predictors.design(formula, also)
    people = predictors.people[design.included]
    groups = {name: design.table[name].astype(str).to_numpy(str) for name in names}
    groups = _nested(groups, people, predictors.source)
    slope_name, slope = None, None
    if asked:
        if not allows_slope(design.table[asked[0]], people):
            cause = f"too few people have three visits over which '{asked[0]}' changes"
            raise InputError(source, cause, "Write (1 | participant) instead")
        slope_name, slope = asked[0], design.table[asked[0]].to_numpy(float)
    elif not personal:
        # Within a person, icv changes only by measurement error.
        candidates = [n for n in (*first, *_CLOCKS, *design.predictors) if n != "icv"]
        for name in (name for name in candidates if name in design.predictors):
            if allows_slope(design.table[name], people):
                years = predictors.table[predictors.column("years")][design.included]
                slope_name, slope = _as_slope(name, design, years, people)
                break
    return Model(formula, design, people, slope_name, slope, groups, robust)


def _columns(term: Sequence[Factor]) -> tuple[str, ...]:
    return tuple(factor.column for factor in term)
