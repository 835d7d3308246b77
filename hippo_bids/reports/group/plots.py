"""The panels of the group report: scatter plots, box plots, Bland-Altman plots and profiles."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from hippo_bids.core.image import Array
from hippo_bids.core.regions import SIDE_NAMES
from hippo_bids.io.formats.tsv import MISSING
from hippo_bids.reports.group.panels import Mark, Panel

ALPHA = 0.05
SIDES = {"mean": "mean of both sides", **SIDE_NAMES, MISSING: "no side"}
SIDES |= {"ipsi": "ipsilateral", "contra": "contralateral"}


def metric_label(metric: str, acq: str) -> str:
    return metric if acq == MISSING else f"{metric} ({acq})"


def unit_label(unit: str) -> str:
    if unit in ("1", MISSING):
        return "no unit"
    return "µm" if unit == "um" else unit.replace("^2", "²").replace("^3", "³")


def _rounded(value: float, form: str) -> str:
    return format(value, form) if np.isfinite(value) else MISSING


@dataclass(frozen=True, eq=False)
class Covariate:
    """The x axis of the scatter plots: each visit's ``x``, and the ``grid`` of the fitted curve.

    Categories lie at 0, 1, …. ``colours`` is each visit's place in the ``legend``, if there is one.
    """

    name: str
    x: Array
    grid: Array
    categories: Sequence[str]
    colours: Array
    legend: Sequence[str]


def _group_marks(
    covariate: Covariate, x: Array, y: Array, curve: Array, colour: int
) -> tuple[Mark, Mark]:
    grid, count = covariate.grid, max(len(covariate.legend), 1)
    own = colour if covariate.legend else None
    if covariate.categories:
        shift, half = 0.8 * ((colour + 0.5) / count - 0.5), 0.3 / count
        curve = np.repeat(np.where(np.isin(grid, x), curve, np.nan), 3)
        x = x + shift + 0.6 * np.random.default_rng(0).uniform(-half, half, len(x))
        fit = Mark("line", (grid[:, None] + shift + [-half, half, np.nan]).ravel(), curve, own)
    else:
        inside = np.linspace(x.min(), x.max(), len(grid))
        fit = Mark("line", inside, np.interp(inside, grid, curve), own)
    return Mark("dots", x, y, own), fit


def scatter_panel(row: Any, covariate: Covariate, values: Array, curves: Array) -> Panel:
    """``row`` is of the regression table or of the overall tests.

    ``curves`` (colours, grid) is the fit, up to one constant.
    """
    known = np.isfinite(values)
    x, y, colours = covariate.x[known], values[known], covariate.colours[known]
    fitted = np.array([np.interp(x, covariate.grid, curve) for curve in curves])
    curves = curves + np.mean(y - fitted[colours, np.arange(len(x))])
    groups = [
        _group_marks(covariate, x[colours == c], y[colours == c], curves[c], c)
        for c in np.unique(colours).tolist()
    ]
    is_overall = hasattr(row, "f")
    size = (
        f"F {_rounded(row.f, '.3g')}"
        if is_overall
        else f"partial r {_rounded(row.r_partial, '.2f')}"
    )
    return Panel(
        title=row.region + ("" if row.hemi in ("mean", MISSING) else f", {row.hemi}"),
        subtitle=f"{size}, FDR p {_rounded(row.p_fdr, '.2g')}, n {row.n}",
        x_label=covariate.name,
        y_label=unit_label(row.unit),
        marks=[*(dots for dots, _ in groups), *(fit for _, fit in groups)],
        categories=covariate.categories,
        highlighted=row.p_fdr < ALPHA,
    )


def box_panel(rows: pd.DataFrame, subtitle: str) -> Panel:
    """One metric's rows of the summary table: median, quartiles and range of each region."""
    gap = np.nan
    places = np.arange(len(rows))[:, None]
    outline_x = np.array([0, 0, gap, -1, 1, 1, -1, -1, gap, 0, 0, gap]) * 0.3 + places
    heights = ["min", "q1", "q1", "q1", "q1", "q3", "q3", "q1", "q3", "q3", "max", "max"]
    median_x = np.array([-0.3, 0.3, gap]) + places
    marks = [
        Mark("thin", outline_x.ravel(), rows[heights].to_numpy(float).ravel()),
        Mark("line", median_x.ravel(), np.repeat(rows["median"].to_numpy(float), 3)),
    ]
    first = rows.iloc[0]
    title = metric_label(first.metric, first.acq)
    return Panel(title, subtitle, "", unit_label(first.unit), marks, list(rows.region))


def bland_altman_panel(row: Any, first: Array, second: Array) -> Panel:
    """``row`` is of the reliability table."""
    means = (first + second) / 2
    ends = np.array([means.min(), means.max()])
    order = "rescan − scan" if row.other_acq == MISSING else f"{row.other_acq} − {row.acq}"
    unit = unit_label(row.unit)
    return Panel(
        title=metric_label(row.metric, row.acq),
        subtitle=f"CV {_rounded(row.cv_percent, '.1f')}%, ICC {_rounded(row.icc, '.2f')}, "
        f"n {row.n}",
        x_label=f"mean, {unit}",
        y_label=f"{order}, {unit}",
        marks=[
            Mark("dots", means, second - first),
            Mark("line", ends, np.full(2, row.bias)),
            Mark("dashed", ends, np.full(2, row.percentile_low)),
            Mark("dashed", ends, np.full(2, row.percentile_high)),
        ],
    )


def profile_panels(
    title: str, unit: str, u: Array, mean: Array, sd: Array, effect: Mapping[str, Array] | None
) -> list[Panel]:
    """The mean along the long axis, and the t of the effect with its significant lamellae."""
    along = "anterior to posterior"
    spread = [Mark("dashed", u, mean - sd), Mark("dashed", u, mean + sd)]
    panels = [Panel(title, "mean ± SD", along, unit_label(unit), [*spread, Mark("thin", u, mean)])]
    if effect is not None:
        hits = effect["p_fdr"] < ALPHA
        marks = [
            Mark("dashed", u, 0 * u),
            Mark("thin", u, effect["t"]),
            Mark("hits", u[hits], effect["t"][hits]),
        ]
        subtitle = f"{hits.sum()} of {len(u)} lamellae with FDR p < {ALPHA}"
        panels.append(Panel(title, subtitle, along, "t", marks, highlighted=bool(hits.any())))
    return panels
