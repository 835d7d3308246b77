"""The heat map and the scatter plots of the effect."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from hippo_bids.io.derivatives.group_outputs import GroupOutputs
from hippo_bids.reports.colours import GROUP_COLOURS
from hippo_bids.reports.group import plots
from hippo_bids.reports.group.findings import effect_title, headlines, shown_tests
from hippo_bids.reports.group.matrices import effect_heat_map
from hippo_bids.reports.group.panels import Panel, draw_panels
from hippo_bids.reports.words import metric_label, metric_title
from hippo_bids.stats.cells import CELL, MEAN, NONE, cell_title
from hippo_bids.stats.cohort import RegionalModel
from hippo_bids.stats.curves import Layout, lay_out, predict_curves
from hippo_bids.stats.effects import CellFit
from hippo_bids.stats.model import Model
from hippo_bids.stats.sample import Sample
from hippo_bids.workflows.group.figures import save, visit_names

# More would not fit on a journal's page.
_MOST_PANELS = 12
_MOST_FAR = 4
_AXES = {
    "age": ("Age", "years"),
    "years": ("Time since the first visit", "years"),
    "age_baseline": ("Age at the first visit", "years"),
    "icv": ("Intracranial volume", "mm³"),
}


def _covariate(model: Model, layout: Layout) -> plots.Covariate:
    design, other, legend = model.design, layout.other, []
    if other:
        labels = design.level_labels(other) or ("below its mean", "above its mean")
        legend = [f"{other} {label}" for label in labels]
    return plots.Covariate(
        axis=_AXES.get(layout.name, (layout.name, "")),
        x=layout.x,
        grid=layout.grid,
        categories=design.level_labels(layout.name),
        groups=layout.groups,
        legend=legend,
        people=pd.factorize(model.people)[0],
        visits=np.flatnonzero(design.included),
    )


class _Scatter:
    """The plots of one model's ``tests``."""

    def __init__(self, part: CellFit, tests: pd.DataFrame, sample: Sample) -> None:
        model, self._names = part.model, visit_names(sample)
        layout = lay_out(model.design, sample.models.effect_variables, len(GROUP_COLOURS))
        self._covariate = _covariate(model, layout)
        cells = part.cells[CELL].reset_index(drop=True).reset_index(names="place")
        self.tests = cells.merge(tests)
        self._curves = predict_curves(model, layout, part.values[:, self.tests.place])
        others = [
            name for name in model.design.predictors if name not in (layout.name, layout.other)
        ]
        self._note = f"Adjusted for {', '.join(others)}." if others else ""

    def panel(self, row: Any) -> Panel:
        fit = (array[..., row.Index] for array in (self._curves.fitted, self._curves.margin))
        return plots.scatter_panel(row, self._covariate, self._curves.adjusted[:, row.Index], *fit)

    def has_dot(self, row: Any, visit: int) -> bool:
        own = self._curves.adjusted[self._covariate.visits == visit, row.Index]
        return bool(np.isfinite(own).any())

    def save(
        self, outputs: GroupOutputs, rows: pd.DataFrame, section: str, name: str, **facts: Any
    ) -> None:
        panels = list(map(self.panel, rows.itertuples()))
        title = metric_title(rows.metric.iloc[0], rows.acq.iloc[0])
        if len(panels) == 1:
            panels = [replace(panels[0], title=f"{title}, {panels[0].title}")]
        drawing = draw_panels(title, panels, self._covariate.legend, self._names, self._note)
        save(outputs, drawing, section, name, section, **facts)


def _titles(rows: pd.DataFrame) -> list[str]:
    return [cell_title(*cell) for cell in rows[CELL].to_numpy(str)]


def _draw_scatter(
    outputs: GroupOutputs, part: CellFit, tests: pd.DataFrame, sample: Sample
) -> None:
    far = sample.farthest[sample.farthest.is_far].sort_values("z", key=abs, ascending=False)
    far, shown, first = far[:_MOST_FAR], shown_tests(tests).index, headlines(tests).index
    tests = tests.assign(is_shown=tests.index.isin(shown), is_first=tests.index.isin(first))
    tests = tests.assign(title=_titles(tests))
    tests = tests[tests.is_shown | tests.title.isin(far.measure)]
    if part.cells[CELL].merge(tests).empty:
        return
    scatter = _Scatter(part, tests, sample)
    own = scatter.tests
    for (metric, acq), rows in own[own.is_shown].groupby(["metric", "acq"], sort=False):
        name, is_found = metric_label(metric, acq), bool((rows.p_fdr < plots.ALPHA).any())
        for start in range(0, len(rows), _MOST_PANELS):
            scatter.save(outputs, rows[start:][:_MOST_PANELS], "scatter", name, is_found=is_found)
        for row in rows[rows.is_first].itertuples():
            cell = [row.metric, row.acq, row.region, row.hemi]
            scatter.save(outputs, rows[rows.is_first], "finding", name, cell=cell)
    for visit, measure in far.measure.items():
        rows = own[own.title == measure][:1]
        if any(scatter.has_dot(row, visit) for row in rows.itertuples()):
            scatter.save(outputs, rows, "far", measure, visit=visit_names(sample)[visit])


def draw_effect(outputs: GroupOutputs, found: RegionalModel, sample: Sample) -> None:
    if found.regression is None or found.anova is None:
        return
    models = sample.models
    rows = found.regression[(found.regression.term == models.effect) & found.regression.t.notna()]
    if rows.empty:
        return
    shown = shown_tests(rows)
    named = shown.region.where(shown.hemi.isin([MEAN, NONE]), shown.region + " " + shown.hemi)
    title = f"Effect of {effect_title(models.full.design.parts(models.effect))}"
    heat_map = effect_heat_map(title, shown.assign(region=named))
    save(outputs, heat_map, "heatmap", f"Effect of {rows.label.iloc[0]}", "heatmap")
    overall = found.anova[(found.anova.term == models.effect_term) & (found.anova.df_term > 1)]
    tests = overall[overall.p.notna()].merge(rows[[*CELL, "unit"]]) if len(overall) else rows
    for part in found.fits:
        if models.effect in part.model.design.names and len(tests):
            _draw_scatter(outputs, part, tests, sample)
