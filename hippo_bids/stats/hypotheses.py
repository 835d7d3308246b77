"""Overall tests, adjusted means and contrasts, as weights on the design's columns.

As in emmeans, other continuous covariates are held at their means, and the levels of other factors
are weighted equally.
"""

from __future__ import annotations

import itertools
import math
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from hippo_bids.core.errors import InputError
from hippo_bids.core.image import Array
from hippo_bids.stats.coding import Coding, combine, level_name, parts_of
from hippo_bids.stats.design import Design

CUSTOM = "contrast"
_MOST_LEVELS = 6
_MOST_LEVELS_IN_PAIRS = 12


@dataclass(frozen=True, eq=False)
class Contrast:
    """Contrasts of one ``term`` are corrected together. A difference of groups has Cohen's d."""

    term: str
    name: str
    weights: Array
    is_difference: bool = False


def _typical(design: Design, settings: dict[str, object]) -> dict[Coding, Array]:
    """Each factor's own columns, as one row."""
    blocks = {}
    for coding in {coding for term in design.codings for coding in term}:
        name = coding.factor.column
        if name in settings:
            values = [settings[name]]
        else:
            values = list(coding.levels) or [design.table[name].mean()]
        blocks[coding] = coding.columns(np.array(values, object)).mean(axis=0, keepdims=True)
    return blocks


def adjusted_mean(design: Design, settings: dict[str, object]) -> Array:
    return combine(design.codings, _typical(design, settings), 1)[0]


def _marginal(design: Design, column: int, settings: dict[str, object]) -> Array:
    """The weights of a column's marginal effect, averaged over the interactions that contain it."""
    blocks = _typical(design, settings)
    columns = [
        {(c, place) for c, (place, _) in p} for term in parts_of(design.codings) for p in term
    ]
    own = columns[column - 1]
    shares = (
        math.prod(blocks[coding][0, place] for coding, place in parts - own) * (own <= parts)
        for parts in columns
    )
    return np.array([0.0, *shares])


def overall_tests(design: Design) -> dict[str, Array]:
    """For each term, the rows that are all zero if it has no effect."""
    return {
        term: np.array([_marginal(design, column, {}) for column in columns])
        for term, columns in design.terms.items()
    }


def _level_means(design: Design, name: str) -> list[Contrast]:
    levels = zip(design.levels(name), design.level_labels(name), strict=True)
    return [Contrast(name, label, adjusted_mean(design, {name: x})) for x, label in levels]


def adjusted_means(design: Design, of_interest: Sequence[str]) -> list[Contrast]:
    """The adjusted means of the factors of interest, and of other factors with few levels."""
    return [
        mean
        for name in design.predictors
        if name in of_interest or len(design.levels(name)) <= _MOST_LEVELS
        for mean in _level_means(design, name)
    ]


def _differences(means: Sequence[Contrast], term: str, where: str = "") -> Iterator[Contrast]:
    for first, second in itertools.combinations(means, 2):
        if len(means) <= _MOST_LEVELS_IN_PAIRS or first is means[0]:
            name = f"{second.name} - {first.name}{where}"
            yield Contrast(term, name, second.weights - first.weights, True)


def _simple_effects(design: Design) -> Iterator[Contrast]:
    """For a two-way interaction, the slope or the differences within each category."""
    for (term, _), codings in zip(design.terms.items(), design.codings, strict=True):
        if len(codings) != 2 or max(len(coding.levels) for coding in codings) > _MOST_LEVELS:
            continue
        for inner, outer in (codings, codings[::-1]):
            for level, label in zip(outer.levels, outer.labels, strict=True):
                fixed, where = {outer.factor.column: level}, f" | {outer.factor} = {label}"
                if inner.levels:
                    rows = (fixed | {inner.factor.column: x} for x in inner.levels)
                    means = [
                        Contrast(term, name, adjusted_mean(design, row))
                        for name, row in zip(inner.labels, rows, strict=True)
                    ]
                    yield from _differences(means, term, where)
                elif str(inner.factor) in design.names:
                    weights = _marginal(design, design.names.index(str(inner.factor)), fixed)
                    yield Contrast(term, f"{inner.factor}{where}", weights)


def parse_contrast(text: str, design: Design) -> Contrast:
    """A sum such as ``dx[T.MCI] - 0.5 * dx[T.AD]``; ``dx[MCI]`` is that group's adjusted mean."""
    rows, is_mean = {}, {}
    for name in design.predictors:
        for level, mean in zip(design.levels(name), _level_means(design, name), strict=True):
            for spelling in (f"{name}[{mean.name}]", f"{name}[{level_name(level)}]"):
                rows[spelling], is_mean[spelling] = mean.weights, True
    for names in (design.labels, design.names):
        rows |= dict(zip(names, np.eye(len(names)), strict=True))
    spellings = "|".join(map(re.escape, sorted(rows, key=len, reverse=True)))
    summand = re.compile(rf"\s*([+-])\s*(?:(\d+\.?\d*|\.\d+)\s*\*\s*)?({spellings})\s*")
    rest = text if text.lstrip().startswith(("+", "-")) else f"+{text}"
    weights, of_groups = np.zeros(len(design.names)), True
    while match := summand.match(rest):
        weights += float(match[1] + (match[2] or "1")) * rows[match[3]]
        variables = design.variables[int(rows[match[3]].argmax())]
        of_groups &= match[3] in is_mean or all(map(design.levels, variables))
        rest = rest[match.end() :]
    if rest or np.allclose(weights, 0):
        cause = f"it cannot be read from '{rest.removeprefix('+'):.40}'" if rest else "it is zero"
        choices = ", ".join([*design.names[1:], *is_mean][:30])
        remedy = f"Add and subtract these, each with any factor as in 0.5 * x: {choices}"
        raise InputError(f"--contrast '{text}'", cause, remedy)
    return Contrast(CUSTOM, text, weights, of_groups and abs(weights[0]) < 1e-9)


def usual_contrasts(design: Design, means: Sequence[Contrast]) -> list[Contrast]:
    """The differences between the ``means`` of each factor, and the simple effects."""
    by_factor = itertools.groupby(means, key=lambda mean: mean.term)
    pairs = [pair for term, own in by_factor for pair in _differences(list(own), term)]
    return [*pairs, *_simple_effects(design)]
