"""The heat map and the scatter plots of the effect."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np
import pandas as pd

from hippo_bids.core.image import Array
from hippo_bids.io.derivatives.group_outputs import GroupOutputs
from hippo_bids.reports.group import plots
from hippo_bids.reports.group.maps import effect_heat_map
from hippo_bids.reports.group.panels import COLOURS, draw_panels
from hippo_bids.stats.cells import CELL, MEAN, NONE
from hippo_bids.stats.cohort import RegionalModel
from hippo_bids.stats.design import Design
from hippo_bids.stats.effects import CellFit
from hippo_bids.stats.sample import Models

_CURVE_POINTS = 40


def is_leading(rows: pd.DataFrame, keys: Iterable[str]) -> pd.Series:
    """The mean of both sides wherever it is among the rows; otherwise the sides themselves."""
    groups = [rows[key] for key in keys]
    return (rows.hemi == MEAN) | ~(rows.hemi == MEAN).groupby(groups).transform("any")


def _shown(rows: pd.DataFrame) -> pd.DataFrame:
    """A side is shown too where it has a finding that the mean of both lacks."""
    keys = ["metric", "acq", "region"]
    found = rows.p_fdr < plots.ALPHA
    in_mean = (found & (rows.hemi == MEAN)).groupby([rows[key] for key in keys]).transform("any")
    return rows[is_leading(rows, keys) | (found & ~in_mean)]


def _axis_and_colour(design: Design, variables: tuple[str, ...]) -> tuple[str, str | None]:
    """Of the effect and what it interacts with, a number goes along x and the other in colours."""
    pairs = [names for names in design.variables if len(set(names)) > 1 and variables[0] in names]
    names = list(dict.fromkeys([*variables, *(pairs[0] if pairs else ())]))[:2]
    names.sort(key=lambda name: bool(design.levels(name)))
    has_colours = len(names) > 1 and len(design.levels(names[1])) <= len(COLOURS)
    return (names[0], names[1]) if has_colours else (variables[0], None)


def _places(design: Design, name: str) -> Array:
    return np.array([design.levels(name).index(value) for value in design.table[name]])


def _covariate(design: Design, variables: tuple[str, ...]) -> tuple[plots.Covariate, Array]:
    """The plots' x axis, and the design's mean row along it: (colours, grid, columns)."""
    name, other = _axis_and_colour(design, variables)
    if levels := design.levels(name):
        x, grid = _places(design, name), np.arange(len(levels))
    else:
        x = design.table[name].to_numpy(float)
        grid = np.linspace(x.min(), x.max(), _CURVE_POINTS)
    colours, legend = np.zeros(len(x), int), []
    settings: list[dict[str, object]] = [{}]
    if other and design.levels(other):
        colours, settings = _places(design, other), [{other: at} for at in design.levels(other)]
        legend = [f"{other} {label}" for label in design.level_labels(other)]
    elif other:
        values = design.table[other].to_numpy(float)
        colours = 1 * (values > values.mean())
        settings = [{other: values[colours == half].mean()} for half in (0, 1)]
        legend = [f"{other} {side} its mean" for side in ("below", "above")]
    label = "age, years" if name == "age" else name
    covariate = plots.Covariate(label, x, grid, design.level_labels(name), colours, legend)
    return covariate, np.array(
        [design.mean_rows(name, levels or grid.tolist(), **s) for s in settings]
    )


def _draw_scatter(outputs: GroupOutputs, part: CellFit, rows: pd.DataFrame, models: Models) -> None:
    design = part.model.design
    covariate, mean_rows = _covariate(design, models.effect_variables)
    curves = mean_rows @ np.nan_to_num(part.fit.estimate[: len(design.names)])
    rows = part.cells[CELL].reset_index(drop=True).reset_index(names="place").merge(rows)
    for (metric, acq), cells in rows.groupby(["metric", "acq"], sort=False):
        panels = [
            plots.scatter_panel(row, covariate, part.values[:, row.place], curves[..., row.place])
            for row in cells.itertuples()
        ]
        title = plots.metric_label(metric, acq)
        outputs.figure(draw_panels(title, panels, covariate.legend), "scatter", title, "scatter")


def draw_effect(outputs: GroupOutputs, found: RegionalModel, models: Models) -> None:
    if found.regression is None or found.anova is None:
        return
    rows = found.regression[(found.regression.term == models.effect) & found.regression.t.notna()]
    if rows.empty:
        return
    shown = _shown(rows)
    named = shown.region.where(shown.hemi.isin([MEAN, NONE]), shown.region + " " + shown.hemi)
    title = f"Effect of {rows.label.iloc[0]}"
    outputs.figure(effect_heat_map(title, shown.assign(region=named)), "heatmap", title, "heatmap")
    overall = found.anova[(found.anova.term == models.effect_term) & (found.anova.df_term > 1)]
    if len(overall):
        shown = _shown(overall.merge(rows[[*CELL, "unit"]]))
    for part in found.fits:
        if models.effect in part.model.design.names:
            _draw_scatter(outputs, part, shown, models)
