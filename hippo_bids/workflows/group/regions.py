"""The tables and figures by region."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np
import pandas as pd

from hippo_bids.core.errors import InputError
from hippo_bids.core.image import Array
from hippo_bids.core.regions import PARTS, WHOLE
from hippo_bids.io.derivatives.group_outputs import GroupOutputs
from hippo_bids.reports.group import plots
from hippo_bids.reports.group.maps import effect_heat_map
from hippo_bids.reports.group.panels import draw_panels
from hippo_bids.settings.group import GroupOptions
from hippo_bids.stats import regional, reliability
from hippo_bids.stats.design import Design, level_name
from hippo_bids.stats.regional import MEAN, NONE, Regional
from hippo_bids.stats.regression import Fit, fit_model
from hippo_bids.workflows.group.sample import Sample

_CURVE_POINTS = 40


def _leading(rows: pd.DataFrame, keys: Iterable[str] = ("metric", "acq", "region")) -> pd.DataFrame:
    """The mean of both sides wherever it is among the rows; otherwise the sides themselves."""
    groups = [rows[key] for key in keys]
    return rows[(rows.hemi == MEAN) | ~(rows.hemi == MEAN).groupby(groups).transform("any")]


def _covariate(design: Design, effect: int) -> tuple[plots.Covariate, Array]:
    """The covariate behind the effect, and how the design's mean row changes along it."""
    name = design.variables[effect][0]
    observed, levels = design.table[name].tolist(), design.levels(name)
    if levels:
        x, grid = np.array([levels.index(value) for value in observed]), np.arange(len(levels))
        covariate = plots.Covariate(name, x, grid, [level_name(level) for level in levels])
    else:
        grid = np.linspace(min(observed), max(observed), _CURVE_POINTS)
        label = "age, years" if name == "age" else name
        covariate = plots.Covariate(label, np.array(observed), grid)
    rows = design.mean_rows(name, levels or grid.tolist())
    return covariate, rows - rows[0]


def _draw_effect(
    outputs: GroupOutputs, design: Design, effect: int, data: Regional, fit: Fit, rows: pd.DataFrame
) -> None:
    """``rows`` are the effect's rows of the regression table, indexed by cell."""
    rows = _leading(rows[rows.t.notna()])
    if rows.empty:
        return
    sided = rows.hemi.isin(["L", "R"])
    named = rows.assign(region=rows.region.mask(sided, rows.region + " " + rows.hemi))
    title = f"Effect of {design.names[effect]}"
    outputs.figure(effect_heat_map(title, named), "heatmap", title, "heatmap")
    covariate, changes = _covariate(design, effect)
    curves = changes @ np.nan_to_num(fit.estimate)
    for (metric, acq), cells in rows.groupby(["metric", "acq"], sort=False):
        panels = [
            plots.scatter_panel(row, covariate, data.values[:, row.Index], curves[:, row.Index])
            for row in cells.itertuples()
        ]
        title = plots.metric_label(metric, acq)
        outputs.figure(draw_panels(title, panels), "scatter", title, "scatter")


def write_regression(outputs: GroupOutputs, sample: Sample, options: GroupOptions) -> None:
    design, by_metric = sample.design, options.fdr_family == "metric"
    if sample.effect is None:
        return
    data = sample.without_outliers.of_visits(design.included)
    if "icv" in design.table:
        data = data.of_cells(np.flatnonzero(data.cells.metric != "icv"))
    fit = fit_model(design.matrix, data.values, data.people)
    table = regional.regression_table(data, design, fit, by_metric)
    if table.p.isna().all():
        cause = f"no measure can be fitted ({'; '.join(table.note.unique()[:3])})"
        remedy = "Add participants, use fewer terms, or give --formula 1 for descriptive results"
        raise InputError(f"--formula '{options.formula}'", cause, remedy)
    outputs.table(table, "regression", "regions", "The model of every metric, region and side.")
    outputs.table(
        regional.quadratic_table(data, design, by_metric),
        "regression",
        "quadratic",
        "The model with age^2 added, against the model without it.",
    )
    outputs.table(
        regional.slope_table(data, design, fit, sample.effect, by_metric),
        "stats",
        "slopes",
        "Paternoster's z between the slopes of regions, of sides and of acquisitions.",
    )
    rows = table[table.term == design.names[sample.effect]].reset_index(drop=True)
    _draw_effect(outputs, design, sample.effect, data, fit, rows)


def write_subfield_comparison(outputs: GroupOutputs, data: Regional) -> None:
    summary, tukey = regional.summary_table(data), regional.tukey_table(data)
    outputs.table(summary, "stats", "summary", "The spread of every measure over people.")
    description = "Tukey's HSD between subfields, and between head, body and tail."
    outputs.table(tukey, "stats", "tukey", description)
    if tukey is None:
        return
    for is_part, title in ((False, "Subfields"), (True, "Parts")):
        pairs = _leading(tukey[tukey.region.isin(PARTS.values()) == is_part], ["metric", "acq"])
        panels = []
        for (metric, acq, hemi), tests in pairs.groupby(["metric", "acq", "hemi"], sort=False):
            chosen = (summary.metric == metric) & (summary.acq == acq) & (summary.hemi == hemi)
            rows = summary[chosen & summary.region.isin([*tests.region, *tests.other_region])]
            differing = f"{(tests.p_tukey < plots.ALPHA).sum()} of {len(tests)} pairs differ"
            panels.append(plots.box_panel(rows, differing + ("" if hemi == MEAN else f", {hemi}")))
        if panels:
            outputs.figure(draw_panels(title, panels), "boxes", title, "boxplot")


def write_reliability(outputs: GroupOutputs, sample: Sample, options: GroupOptions) -> None:
    ages = sample.covariates.get("age", pd.Series(np.nan, sample.covariates.index))
    years = pd.to_numeric(ages, errors="coerce").to_numpy(float)
    pairs = reliability.find_pairs(sample.data, years, options.rescan_years)
    table = reliability.reliability_table(sample.data, pairs)
    description = "CV, ICC and limits of agreement, between rescans and between acquisitions."
    outputs.table(table, "stats", "reliability", description)
    if table is None:
        return
    whole = table[(table.region == WHOLE) | (table.hemi == NONE)]
    shown = _leading(whole, ["comparison", "metric", "acq", "other_acq"])
    for comparison, rows in shown.groupby("comparison", sort=False):
        panels = [
            plots.bland_altman_panel(row, pairs[row.Index].first, pairs[row.Index].second)
            for row in rows.itertuples()
        ]
        title = "Scan and rescan" if comparison == reliability.RESCAN else "Between acquisitions"
        outputs.figure(draw_panels(title, panels), "agreement", title, "blandaltman")
