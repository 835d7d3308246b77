"""The panels of the group report: scatter plots, box plots, Bland-Altman plots and profiles."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from hippo_bids.core.image import Array
from hippo_bids.io.formats.tsv import MISSING
from hippo_bids.reports.group.panels import Mark, Panel, band
from hippo_bids.reports.words import SIDES, decimal, metric_title, p_value, unit_label

ALPHA = 0.05


@dataclass(frozen=True, eq=False)
class Covariate:
    """The x axis of the scatter plots: each visit's ``x``, and the ``grid`` of the fitted curves.

    Categories lie at 0, 1, …. ``groups`` is each visit's index in the ``legend``, if there is one.
    ``people`` numbers each visit's person, and ``visits`` is its index in the figure's names.
    """

    axis: tuple[str, str]
    x: Array
    grid: Array
    categories: Sequence[str]
    groups: Array
    legend: Sequence[str]
    people: Array
    visits: Array

    def shift(self, group: Array | int) -> Array:
        """The horizontal offset of a group from the centre of its category."""
        return 0.8 * ((np.asarray(group) + 0.5) / max(len(self.legend), 1) - 0.5)

    @property
    def half_width(self) -> float:
        return 0.3 / max(len(self.legend), 1)

    @property
    def drawn_x(self) -> Array:
        """The x positions, jittered within a category by a fixed amount per participant."""
        if not self.categories:
            return self.x
        spread = np.random.default_rng(0).uniform(-0.75, 0.75, self.people.max() + 1)
        return self.x + self.shift(self.groups) + self.half_width * spread[self.people]


def _lines_between_visits(x: Array, y: Array, people: Array, colours: Array) -> Iterator[Mark]:
    """A line from each visit to the person's next, in the colour of the first."""
    order = np.argsort(people, kind="stable")
    pairs = np.column_stack([order[:-1], order[1:], order[1:]])[np.diff(people[order]) == 0]
    for colour in np.unique(colours[pairs[:, 0]]).tolist():
        own, gap = pairs[colours[pairs[:, 0]] == colour], np.array([0, 0, np.nan])
        yield Mark("joins", (x[own] + gap).ravel(), y[own].ravel(), None if colour < 0 else colour)


def _fit_marks(covariate: Covariate, known: Array, fitted: Array, margin: Array) -> Iterator[Mark]:
    """Each group's fit, only where the group has visits."""
    grid = covariate.grid
    for group in np.unique(covariate.groups[known]).tolist():
        x, colour = covariate.x[known & (covariate.groups == group)], group
        curves = fitted[group] + np.array([[-1], [0], [1]]) * margin[group]
        if covariate.categories:
            middles, half = grid + covariate.shift(group), covariate.half_width
            low, mean, high = np.where(np.isin(grid, x), curves, np.nan)
            reach = np.array([-1, 1, np.nan, 0, 0, np.nan, -0.3, 0.3, np.nan, -0.3, 0.3, np.nan])
            heights = np.column_stack([mean, mean, mean, low, high, high, *[low] * 3, *[high] * 3])
            yield Mark("mean", (middles[:, None] + half * reach).ravel(), heights.ravel())
        else:
            inside = np.unique([x.min(), *grid[(grid > x.min()) & (grid < x.max())], x.max()])
            low, mean, high = (np.interp(inside, grid, curve) for curve in curves)
            yield band(inside, low, high, colour if covariate.legend else None)
            yield Mark("line", inside, mean, colour if covariate.legend else None)


def _size(row: Any) -> str:
    if hasattr(row, "f"):
        return f"F = {decimal(row.f, 1)}"
    return (
        f"d = {decimal(row.d, 2)}"
        if np.isfinite(row.d)
        else f"partial r = {decimal(row.r_partial, 2)}"
    )


def place_title(region: str, hemi: str) -> str:
    return region + ("" if hemi in ("mean", MISSING) else f", {SIDES[hemi]}")


def scatter_panel(
    row: Any, covariate: Covariate, values: Array, fitted: Array, margin: Array
) -> Panel:
    """``row`` is of the regression table or of the overall tests; the fit is (groups, grid)."""
    known = np.isfinite(values)
    x, y, visits = covariate.drawn_x[known], values[known], covariate.visits[known]
    colours = np.full(len(x), -1)
    if covariate.legend:
        colours = covariate.groups[known]
    elif 0 < len(covariate.categories) <= 6:
        colours = covariate.x[known]
    dots = [
        Mark("dots", x[own], y[own], None if colour < 0 else colour, visits[own])
        for colour in np.unique(colours).tolist()
        for own in [colours == colour]
    ]
    fits = sorted(_fit_marks(covariate, known, fitted, margin), key=lambda m: m.style != "band")
    return Panel(
        title=place_title(row.region, row.hemi) + " *" * bool(row.p_fdr < ALPHA),
        subtitle=f"{_size(row)}, {p_value(row.p_fdr, 'FDR p')}, n = {row.n}",
        x_axis=covariate.axis,
        y_axis=(metric_title(row.metric, row.acq), unit_label(row.unit)),
        marks=[*_lines_between_visits(x, y, covariate.people[known], colours), *dots, *fits],
        categories=covariate.categories,
    )


def box_panel(rows: pd.DataFrame, title: str, subtitle: str) -> Panel:
    """One metric's rows of the summary table: median, quartiles and range of each region."""
    gap = np.nan
    places = np.arange(len(rows))[:, None]

    def line(style: Any, reach: Sequence[float], heights: Sequence[str]) -> Mark:
        x = places + 0.3 * np.array(reach)
        return Mark(style, x.ravel(), rows[list(heights)].to_numpy(float).ravel())

    box = ([-1, 1, 1, -1, -1, gap], ["q1", "q1", "q3", "q3", "q1", "q1"])
    whiskers = line("thin", [0, 0, gap] * 2, ["min", "q1", "q1", "q3", "max", "max"])
    marks = [line("band", *box), line("thin", *box), whiskers]
    marks.append(line("mean", [-1, 1, gap], ["median"] * 3))
    first = rows.iloc[0]
    y_axis = (metric_title(first.metric, first.acq), unit_label(first.unit))
    return Panel(title, subtitle, ("", ""), y_axis, marks, list(rows.region))


def bland_altman_panel(row: Any, first: Array, second: Array, visits: Array) -> Panel:
    """``row`` is of the reliability table."""
    means = (first + second) / 2
    ends = np.array([means.min(), means.max()])
    order = "Rescan − scan" if row.other_acq == MISSING else f"{row.other_acq} − {row.acq}"
    unit = unit_label(row.unit)
    variation = f"CV = {decimal(row.cv_percent, 1)}%, " if np.isfinite(row.cv_percent) else ""
    return Panel(
        title=place_title(metric_title(row.metric, row.acq), row.hemi),
        subtitle=f"{variation}ICC = {decimal(row.icc, 2)}, n = {row.n}",
        x_axis=("Mean of the two", unit),
        y_axis=(order, unit),
        marks=[
            band(ends, np.full(2, row.loa_low), np.full(2, row.loa_high)),
            Mark("dashed", ends, np.full(2, row.percentile_low)),
            Mark("dashed", ends, np.full(2, row.percentile_high)),
            Mark("line", ends, np.full(2, row.bias)),
            Mark("dots", means, second - first, visits=visits),
        ],
    )


_ALONG = ("Position along the long axis, anterior to posterior", "%")


def profile_panel(
    y_axis: tuple[str, str], u: Array, spreads: Sequence[tuple[Array, Array]]
) -> Panel:
    """The mean and SD along the long axis, of the whole cohort or of each group."""
    colours = [None] if len(spreads) == 1 else range(len(spreads))
    groups = list(zip(spreads, colours, strict=True))
    marks = [band(100 * u, mean - sd, mean + sd, colour) for (mean, sd), colour in groups]
    marks += [Mark("line", 100 * u, mean, colour) for (mean, _), colour in groups]
    return Panel("Mean", "The band is ± 1 SD.", _ALONG, y_axis, marks)


def profile_effect_panel(term: str, unit: str, u: Array, effect: Mapping[str, Array]) -> Panel:
    hits, x = effect["p_fdr"] < ALPHA, 100 * u
    marks = [
        band(x, effect["ci_low"], effect["ci_high"]),
        Mark("dashed", x, 0 * x),
        Mark("line", x, effect["estimate"]),
        Mark("hits", x[hits], effect["estimate"][hits]),
    ]
    subtitle = f"With its 95% CI. Dots: FDR p < {ALPHA}, in {hits.sum()} of {len(u)} lamellae."
    return Panel(f"Effect of {term}", subtitle, _ALONG, ("Estimate", unit), marks)
