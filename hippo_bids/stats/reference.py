"""A reference group: who is in it, how their covariates are coded, and whom it can score."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from hippo_bids.core.errors import InputError
from hippo_bids.core.image import Array
from hippo_bids.core.text import natural_key
from hippo_bids.stats.coding import Coding, encode, find_level, level_name
from hippo_bids.stats.formula import Factor, Formula
from hippo_bids.stats.norms import Norms, Rows, fit_norms, z_scores
from hippo_bids.stats.predictors import TIMES, Predictors

LEAST_PEOPLE = 30
_LEAST_SPARE_PEOPLE = 15
_FEW_AT_A_SITE = 10
_AGE_MARGIN_SHARE = 0.05
# The mean's spline in age gains a degree of freedom at each of these sizes of the reference.
_SPLINE_STEPS = (0, 0, 100, 300, 900)


@dataclass(frozen=True, eq=False)
class Placement:
    """``rows`` are of the visits that are ``scored``, and ``notes`` of all."""

    scored: Array
    rows: Rows
    notes: list[str | None]


@dataclass(frozen=True)
class ReferenceDesign:
    """``terms`` are those besides age and site; their columns have ``centres`` and ``scales``.

    ``knots`` span the reference's ages, and ``sites`` counts its people at each.
    """

    terms: tuple[tuple[Coding, ...], ...]
    centres: tuple[float, ...]
    scales: tuple[float, ...]
    knots: tuple[float, ...]
    site: str | None
    sites: Mapping[str, int]

    @property
    def least_people(self) -> int:
        columns = len(self.centres) + len(self.knots) + len(self.sites)
        return max(LEAST_PEOPLE, columns + _LEAST_SPARE_PEOPLE)

    @property
    def _ages(self) -> str:
        return f"the reference's {self.knots[0]:.3g} to {self.knots[-1]:.3g} years"

    def covariates(self, predictors: Predictors) -> pd.DataFrame:
        """The columns that it needs, as numbers and as the names of categories."""
        kinds = {c.factor.column: bool(c.levels) for term in self.terms for c in term}
        table = {}
        for name, is_category in ({"age": False, self.site: True} | kinds).items():
            if name is not None:
                column = predictors.column(name, "the reference")
                table[name] = (
                    pd.Series(predictors.names_in(column), dtype=object)
                    if is_category
                    else pd.to_numeric(predictors.table[column].astype(object), errors="coerce")
                )
        return pd.DataFrame(table)

    def rows(self, table: pd.DataFrame) -> Rows:
        ages, count = table["age"].to_numpy(float), len(table)
        others = (encode(self.terms, table, count)[:, 1:] - self.centres) / self.scales
        sites = np.zeros((count, 0))
        if len(self.sites) > 1:
            sites = 1.0 * (table[self.site].to_numpy(str)[:, None] == np.array(list(self.sites)))
        curve, bends = np.zeros((2, count, 0))
        if len(self.knots) > 1:
            curve = Coding(Factor("age"), knots=self.knots).columns(ages)[:, 1:]
            share = np.clip(2 * (ages - self.knots[0]) / np.ptp(self.knots) - 1, -1, 1)
            bends = np.polynomial.legendre.legvander(share, 2)[:, 1:] * np.sqrt([3, 5 / 4])
        ones = np.ones(count)
        mean = np.column_stack([ones, curve, others, sites[:, 1:]])
        return Rows(mean, np.column_stack([ones, bends, others, sites]), sites.shape[1])

    def _why_unscorable(self, row: Mapping[str, Any], why_missing: Mapping[str, str]) -> str | None:
        levels = {c.factor.column: c.levels for term in self.terms for c in term if c.levels}
        for name, value in row.items():
            if pd.isna(value):
                return why_missing.get(name, f"{name} is missing")
            if value not in (self.sites if name == self.site else levels.get(name, [value])):
                return f"the reference has nobody with {name} {value}"
        margin = max(_AGE_MARGIN_SHARE * np.ptp(self.knots), 0.02 * self.knots[-1])
        if not self.knots[0] - margin <= row["age"] <= self.knots[-1] + margin:
            return f"the age is outside {self._ages}"
        return None

    def _caveat(self, row: Mapping[str, Any]) -> str | None:
        if not self.knots[0] <= row["age"] <= self.knots[-1]:
            return f"the age is just outside {self._ages}"
        if self.site and (count := self.sites[row[self.site]]) < _FEW_AT_A_SITE:
            return f"the reference has only {count} with {self.site} {row[self.site]}"
        return None

    def place(self, predictors: Predictors) -> Placement:
        table = self.covariates(predictors)
        records = table.to_dict("records")
        objections = list(map(self._why_unscorable, records, predictors.why_missing))
        scored = np.array([objection is None for objection in objections])
        notes = [no or self._caveat(row) for no, row in zip(objections, records, strict=True)]
        rows = self.rows(table[scored])
        defined = np.isfinite(rows.mean.sum(axis=1))
        for row in np.flatnonzero(scored)[~defined]:
            scored[row], notes[row] = False, "a transform of a covariate is undefined"
        return Placement(scored, rows[defined], notes)

    def as_data(self) -> dict[str, Any]:
        return asdict(self)

    @classmethod
    def from_data(cls, data: Mapping[str, Any]) -> ReferenceDesign:
        def coding(item: Mapping[str, Any]) -> Coding:
            levels, labels = (tuple(map(str, item[key])) for key in ("levels", "labels"))
            numbers = float(item["centre"]), float(item["scale"]), tuple(map(float, item["knots"]))
            return Coding(Factor(**item["factor"]), levels, labels, *numbers)

        terms = tuple(tuple(map(coding, term)) for term in data["terms"])
        centres, scales, knots = (
            tuple(map(float, data[k])) for k in ("centres", "scales", "knots")
        )
        sites = {str(name): int(count) for name, count in data["sites"].items()}
        return cls(terms, centres, scales, knots, data["site"], sites)


def find_members(predictors: Predictors, name: str, level: str) -> tuple[str, Array]:
    """The column's own spelling, and which visits have this level in it."""
    column = predictors.column(name, "--normative")
    values = predictors.names_in(column)
    names = sorted(set(filter(None, values)), key=natural_key)
    labels = [predictors.labels.get(column, {}).get(code, code) for code in names]
    chosen = names[find_level(level, names, labels, column, predictors.source)]
    return column, np.array([value == chosen for value in values])


def design_reference(
    formula: Formula, predictors: Predictors, column: str, members: Array
) -> tuple[ReferenceDesign, Array]:
    """The design, and the visits that it is fitted to: each member's first complete visit."""
    site, age = predictors.site, predictors.column("age", "--normative")
    formula = formula.without(column, site or column, "session", *TIMES)
    terms = (term for term in formula.terms if {factor.column for factor in term} != {age})
    formula = replace(formula, terms=tuple(terms))
    needed = [age, *([site] if site else []), *formula.variables]
    rows = np.flatnonzero(members & predictors.table[needed].notna().all(axis=1))
    fitted = np.zeros(len(members), bool)
    fitted[rows[np.unique(predictors.people[rows], return_index=True)[1]]] = True

    def require(least: int) -> None:
        if fitted.sum() < least:
            cause = f"{fitted.sum()} people of the reference have results and {', '.join(needed)}"
            remedy = "Add people, or apply a saved model with --normative-model"
            raise InputError("--normative", f"only {cause}, and centiles need {least}", remedy)

    require(LEAST_PEOPLE)
    design = predictors.only(fitted, "not in the reference").design(
        formula, [Factor(age, "center")]
    )
    fitted, ages = design.included, design.table[age].to_numpy(float)
    df = min(sum(len(ages) >= step for step in _SPLINE_STEPS), len(set(ages)) - 1)
    # Knots at quantiles alone would all lie among the students of a typical reference.
    shares = np.linspace(0, 1, df + 1)
    knots = (np.quantile(ages, shares) + ages.min() + np.ptp(ages) * shares) / 2
    names = np.array(predictors.names_in(site), str)[fitted].tolist() if site else []
    found = ReferenceDesign(
        terms=tuple(
            tuple(replace(c, levels=tuple(map(level_name, c.levels))) for c in term)
            for term in design.codings
        ),
        centres=tuple(design.matrix[:, 1:].mean(axis=0).tolist()),
        scales=tuple(design.matrix[:, 1:].std(axis=0).tolist()),
        knots=tuple(knots.tolist()),
        site=site,
        sites=dict(sorted(Counter(names).items())),
    )
    require(found.least_people)
    return found, fitted


@dataclass(frozen=True, eq=False)
class Scorer:
    """Scores the ``placement``'s visits; rows of values are those that it has as scored.

    ``fitted`` marks the visits that the norms are fitted to, if any. ``ranks`` orders their
    participants by site and age, and is -1 for all other visits.
    """

    design: ReferenceDesign
    placement: Placement
    fitted: Array
    ranks: Array

    @classmethod
    def of(cls, design: ReferenceDesign, predictors: Predictors, fitted: Array | None) -> Scorer:
        placement = design.place(predictors)
        fitted = np.zeros(len(placement.scored), bool) if fitted is None else fitted
        table = design.covariates(predictors)[fitted]
        order = table.sort_values(
            [design.site, "age"] if design.site else "age", kind="stable"
        ).index
        rank_of = {person: rank for rank, person in enumerate(predictors.people[order])}
        ranks = np.array([rank_of.get(person, -1) for person in predictors.people])
        return cls(design, placement, fitted[placement.scored], ranks[placement.scored])

    def fit(self, values: Array) -> Norms:
        norms = fit_norms(self.placement.rows[self.fitted], values[self.fitted])
        return replace(norms, count=norms.count * (norms.count >= self.design.least_people))

    def in_folds(self, norms: Norms, values: Array, folds: int) -> Iterator[tuple[Array, Norms]]:
        """Sets of visits, each with norms fitted without their participants (cross-validation)."""
        if (others := self.ranks < 0).any():
            yield others, norms
        for fold in range(folds if self.fitted.any() else 0):
            held = ~others & (self.ranks % folds == fold)
            own = fit_norms(self.placement.rows[self.fitted & ~held], values[self.fitted & ~held])
            yield held, replace(own, count=own.count * (norms.count > 0))

    def score(self, norms: Norms, values: Array, folds: int) -> Array:
        z = np.empty(values.shape, values.dtype)
        for rows, own in self.in_folds(norms, values, folds):
            z[rows] = z_scores(own, self.placement.rows[rows], values[rows])
        return z
