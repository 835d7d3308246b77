"""The tables and figures by region."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np
import pandas as pd

from hippo_bids.core.image import Array
from hippo_bids.core.regions import PARTS, WHOLE
from hippo_bids.io.derivatives.group_outputs import GroupOutputs
from hippo_bids.reports.group import plots
from hippo_bids.reports.group.maps import effect_heat_map
from hippo_bids.reports.group.panels import draw_panels
from hippo_bids.settings.group import GroupOptions
from hippo_bids.stats import regional, reliability
from hippo_bids.stats.cohort import fit_regions, repeated_pairs
from hippo_bids.stats.design import Design, level_name
from hippo_bids.stats.regional import MEAN, NONE, Regional
from hippo_bids.stats.regression import Fit
from hippo_bids.stats.sample import Sample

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
    if sample.effect is None or (model := fit_regions(sample, options)) is None:
        return
    table, design = model.regression, sample.design
    outputs.table(table, "regression", "regions", "The model of every metric, region and side.")
    description = "The model with age^2 added, against the model without it."
    outputs.table(model.quadratic, "regression", "quadratic", description)
    description = "Paternoster's z between the slopes of regions, of sides and of acquisitions."
    outputs.table(model.slopes, "stats", "slopes", description)
    rows = table[table.term == design.names[sample.effect]].reset_index(drop=True)
    _draw_effect(outputs, design, sample.effect, model.data, model.fit, rows)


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
    pairs = repeated_pairs(sample, options)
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
