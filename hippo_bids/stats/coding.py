"""How a factor of a formula becomes columns: numbers, categories and splines."""

from __future__ import annotations

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.interpolate import CubicSpline

from hippo_bids.core.errors import InputError
from hippo_bids.core.image import Array
from hippo_bids.stats.formula import Factor

_LONGEST_LABEL = 40
# Identifies a factor's columns: the factor's index, and whether the term keeps the reference
# category.
Part = tuple[int, bool]


def level_name(level: object) -> str:
    return f"{level:.12g}" if isinstance(level, float) else str(level)


def transformed(factor: Factor, values: Array) -> Array:
    values = values.astype(float)
    with np.errstate(divide="ignore", invalid="ignore"):
        if factor.transform == "log":
            return np.log(values)
        return np.sqrt(values) if factor.transform == "sqrt" else values


@dataclass(frozen=True)
class Coding:
    """A factor with its coding for this cohort: its levels, its knots, or centre and scale."""

    factor: Factor
    levels: tuple[object, ...] = ()
    labels: tuple[str, ...] = ()
    centre: float = 0.0
    scale: float = 1.0
    knots: tuple[float, ...] = ()

    def columns(self, values: Array) -> Array:
        """(values, columns), with the reference category or the first knot first.

        A spline is natural and cubic, and its coefficients are its values at the knots.
        """
        if self.levels:
            return 1.0 * (values.astype(object)[:, None] == np.array(self.levels, object))
        numbers = (transformed(self.factor, values) - self.centre) / self.scale
        if not self.knots:
            return numbers[:, None] ** self.factor.power
        curves = CubicSpline(self.knots, np.eye(len(self.knots)), bc_type="natural")
        inside = np.clip(numbers, self.knots[0], self.knots[-1])
        return curves(inside) + curves(inside, 1) * (numbers - inside)[:, None]

    def parts(self, all_levels: bool) -> list[Part]:
        if self.levels and all_levels:
            return [(place, True) for place in range(len(self.levels))]
        return [(place, False) for place in range(len(self.levels or self.knots))[1:] or [0]]

    def name(self, part: Part, labelled: bool = False) -> str:
        place, all_levels = part
        if not self.levels:
            return f"{self.factor}[{place}]" if self.knots else str(self.factor)
        level = self.labels[place] if labelled else level_name(self.levels[place])
        return f"{self.factor}[{'' if all_levels else 'T.'}{level}]"


def learn_coding(
    factor: Factor, values: pd.Series, labels: Mapping[str, str], source: str
) -> Coding:
    """Categories are in sort order, unless the column has an order of its own."""
    seen = set(values.tolist())
    is_ordered = isinstance(values.dtype, pd.CategoricalDtype)
    levels = (
        [level for level in values.cat.categories if level in seen] if is_ordered else sorted(seen)
    )
    if len(levels) == 1:
        cause = f"'{factor.column}' is constant: it is {level_name(levels[0])} for everyone"
        raise InputError(source, f"{cause} who can be used", "Take it out of --formula")
    if factor.transform == "spline":
        knots = np.quantile(values, np.linspace(0, 1, factor.df + 1))
        if len(set(knots)) <= factor.df or len(levels) <= factor.df:
            cause = f"'{factor.column}' has too few different values for {factor}"
            raise InputError(source, cause, f"Write spline({factor.column}, 2), or no spline")
        return Coding(factor, knots=tuple(knots.tolist()))
    if factor.transform != "C" and pd.api.types.is_numeric_dtype(values):
        centre = values.mean() if factor.transform in ("center", "scale") else 0.0
        scale = values.std() if factor.transform == "scale" else 1.0
        return Coding(factor, centre=float(centre), scale=float(scale))
    names = list(map(level_name, levels))
    shown = [labels.get(name, name)[:_LONGEST_LABEL] for name in names]
    shown = shown if len(set(shown)) == len(shown) else names.copy()
    if factor.reference is not None:
        place = find_level(factor.reference, names, shown, factor.column, source)
        for items in (levels, shown):
            items.insert(0, items.pop(place))
    return Coding(factor, tuple(levels), tuple(shown))


def find_level(
    wanted: str, names: Sequence[str], labels: Sequence[str], column: str, source: str
) -> int:
    """The index of a category, by its code or else by its label."""
    for choices in (names, labels):
        if wanted in choices:
            return choices.index(wanted)
    for choices in (names, labels):
        if (folded := [choice.casefold() for choice in choices]).count(wanted.casefold()) == 1:
            return folded.index(wanted.casefold())
    listed = [a if a == b else f"{a} ({b})" for a, b in zip(names, labels, strict=True)]
    remedy = f"Choose the reference from: {', '.join(listed[:30])}"
    raise InputError(source, f"'{column}' is never '{wanted}'", remedy)


def _choices(coded: Sequence[Sequence[Coding]]) -> list[list[list[tuple[Coding, Part]]]]:
    """R's rule: a factor loses its reference only if the rest of its term is in the model."""
    present = [set(), *map(set, coded)]
    return [
        [[(c, part) for part in c.parts(set(term) - {c} not in present)] for c in term]
        for term in coded
    ]


def count_columns(coded: Sequence[Sequence[Coding]]) -> int:
    return 1 + sum(math.prod(map(len, term)) for term in _choices(coded))


def parts_of(coded: Sequence[Sequence[Coding]]) -> list[list[tuple[tuple[Coding, Part], ...]]]:
    """For each term its columns, each as the parts whose product it is."""
    return [list(itertools.product(*term)) for term in _choices(coded)]


def combine(coded: Sequence[Sequence[Coding]], blocks: Mapping[Coding, Array], count: int) -> Array:
    """The design's ``count`` rows, given each factor's own columns in them."""
    columns = (
        np.prod([blocks[coding][:, place] for coding, (place, _) in parts], axis=0)
        for term in parts_of(coded)
        for parts in term
    )
    return np.column_stack([np.ones(count), *columns])


def encode(coded: Sequence[Sequence[Coding]], table: Any, count: int) -> Array:
    """The design of a table, or of a mapping of columns, with ``count`` rows."""
    codings = {coding for term in coded for coding in term}
    return combine(
        coded, {c: c.columns(np.asarray(table[c.factor.column])) for c in codings}, count
    )
