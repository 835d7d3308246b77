"""Fitted curves along one covariate, with confidence intervals and partial residuals."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from hippo_bids.core.image import Array
from hippo_bids.stats.design import Design
from hippo_bids.stats.model import Model
from hippo_bids.stats.regression import fit_model
from hippo_bids.stats.sandwich import equal_columns

_POINTS_OF_A_LINE, _POINTS_OF_A_CURVE = 11, 31
_MOST_UNASKED_GROUPS = 4


@dataclass(frozen=True, eq=False)
class Layout:
    """Each visit's position ``x`` along the covariate ``name``, and its group among ``groups``.

    Categories lie at 0, 1, …. ``settings`` hold, for each group, the value of the covariate
    ``other`` that makes it.
    """

    name: str
    x: Array
    grid: Array
    other: str | None
    groups: Array
    settings: Sequence[dict[str, object]]


def _places(design: Design, name: str) -> Array:
    places = {level: place for place, level in enumerate(design.levels(name))}
    return np.array([places[value] for value in design.table[name]])


def _axis_and_group(design: Design, variables: Sequence[str], most: int) -> tuple[str, str | None]:
    """Choose a continuous variable of the effect for the x axis, and another for the groups.

    A slope that interacts with nothing gets a line for each category of the model's first factor.
    """
    pairs = [names for names in design.variables if len(set(names)) > 1 and variables[0] in names]
    names = list(dict.fromkeys([*variables, *(pairs[0] if pairs else ())]))[:2]
    names.sort(key=lambda name: bool(design.levels(name)))
    if len(names) > 1 and len(design.levels(names[1])) <= most:
        return names[0], names[1]
    factors = (n for n in design.predictors if 0 < len(design.levels(n)) <= _MOST_UNASKED_GROUPS)
    return variables[0], None if design.levels(variables[0]) else next(factors, None)


def lay_out(design: Design, variables: Sequence[str], most_groups: int) -> Layout:
    """The layout of the plots for the effect of these ``variables``."""
    name, other = _axis_and_group(design, variables, most_groups)
    if levels := design.levels(name):
        x, grid = _places(design, name), np.arange(len(levels))
    else:
        x = design.table[name].to_numpy(float)
        own = {c.factor for term in design.codings for c in term if c.factor.column == name}
        bends = any(f.power > 1 or f.transform not in (None, "center", "scale") for f in own)
        grid = np.linspace(x.min(), x.max(), _POINTS_OF_A_CURVE if bends else _POINTS_OF_A_LINE)
    if other is None:
        return Layout(name, x, grid, None, np.zeros(len(x), int), [{}])
    if design.levels(other):
        settings = [{other: level} for level in design.levels(other)]
        return Layout(name, x, grid, other, _places(design, other), settings)
    values = design.table[other].to_numpy(float)
    halves = 1 * (values > values.mean())
    return Layout(
        name, x, grid, other, halves, [{other: values[halves == h].mean()} for h in (0, 1)]
    )


@dataclass(frozen=True, eq=False)
class Curves:
    """``fitted`` and its 95% ``margin`` are (groups, grid, measures), NaN if not estimable.

    ``adjusted`` (visits, measures) is the fit at each visit's position, plus the visit's residual.
    """

    fitted: Array
    margin: Array
    adjusted: Array


def _spanning_columns(matrix: Array) -> list[int]:
    """The intercept and as many other columns as are independent."""
    centred = matrix[:, 1:] - matrix[:, 1:].mean(axis=0)
    scaled = centred / np.maximum(np.linalg.norm(matrix[:, 1:], axis=0), 1e-300)
    _, triangle, order = linalg.qr(scaled, mode="economic", pivoting=True)
    return [0, *sorted(1 + order[: np.count_nonzero(np.abs(np.diag(triangle)) > 1e-9)])]


def _measures_by_visit_set(design: Design, known: Array) -> Iterator[tuple[Array, Array]]:
    """Sets of measures, each with the visits over which its other covariates are averaged.

    That is every visit, unless a measure lacks a whole category, such as a site.
    """
    is_whole = np.ones(known.shape[1], bool)
    for measures in equal_columns(known):
        rows = known[:, measures[0]]
        if not rows.all() and len(_spanning_columns(design.matrix[rows])) < len(design.names):
            is_whole[measures] = False
            yield np.asarray(measures), rows
    if is_whole.any():
        yield np.flatnonzero(is_whole), np.ones(len(known), bool)


def predict_curves(model: Model, layout: Layout, values: Array) -> Curves:
    """Fit (visits, measures), with the other covariates as they are in the cohort."""
    design, shape = model.design, (len(layout.settings), len(layout.grid))
    fitted, margin = np.full((2, *shape, values.shape[1]), np.nan)
    residuals = np.full(values.shape, np.nan)
    along = design.levels(layout.name) or layout.grid.tolist()
    for measures, rows in _measures_by_visit_set(design, np.isfinite(values)):
        own, matrix = replace(design, table=design.table[rows]), design.matrix[rows]
        wanted = np.vstack([own.mean_rows(layout.name, along, **s) for s in layout.settings])
        kept = _spanning_columns(matrix)
        fit = fit_model(
            design.matrix[:, kept],
            values[:, measures],
            model.people,
            contrasts=list(wanted[:, kept]),
            **model.errors,
        )
        implied = wanted[:, kept] @ np.linalg.lstsq(matrix[:, kept], matrix)[0]
        is_estimable = (np.abs(implied - wanted) <= 1e-6 * np.abs(design.matrix).max(0)).all(1)
        for result, found in ((fitted, fit.estimate), (margin, fit.margin)):
            found = np.where(is_estimable[:, None], found[len(kept) :], np.nan)
            result[..., measures] = found.reshape(*shape, -1)
        predicted = design.matrix[:, kept] @ fit.estimate[: len(kept)]
        residuals[:, measures] = values[:, measures] - predicted
    place = np.interp(layout.x, layout.grid, np.arange(shape[1]))
    low, high, share = np.floor(place).astype(int), np.ceil(place).astype(int), place[:, None] % 1
    at_visits = fitted[layout.groups, low] * (1 - share) + fitted[layout.groups, high] * share
    return Curves(fitted, margin, at_visits + residuals)
