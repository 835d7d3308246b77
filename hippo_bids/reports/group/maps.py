"""The group's figures that have a colour bar: heat maps and unfolded maps."""

from __future__ import annotations

import io
from collections.abc import Mapping, Sequence

import matplotlib
import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from hippo_bids.core.image import Array
from hippo_bids.reports.group.plots import ALPHA, metric_label, unit_label
from hippo_bids.reports.slices import plain
from hippo_bids.reports.unfolded import UnfoldedView

_DIVERGING = matplotlib.colormaps["RdBu_r"].with_extremes(bad="0.8")


def _svg(figure: Figure, tight: bool = False) -> str:
    """Text stays editable, and the same figure gives the same bytes."""
    stream = io.StringIO()
    with matplotlib.rc_context({"svg.fonttype": "none", "svg.hashsalt": "hippo-bids"}):
        bounds = "tight" if tight else None
        figure.savefig(stream, format="svg", metadata={"Date": None}, bbox_inches=bounds)
    return stream.getvalue()


def _symmetric_limit(values: Array, least: float, percentile: float) -> float:
    known = np.abs(values[np.isfinite(values)])
    return max(least, float(np.percentile(known, percentile))) if known.size else least


def _heat_map(
    title: str, cells: pd.DataFrame, limit: float, bar_label: str, stars: Array | None = None
) -> str:
    rows, columns = cells.shape
    cell_inches = [max(0.24, 2 / rows)] * 2 if stars is None else [0.5, max(0.26, 0.8 / rows)]
    width, height = columns * cell_inches[0], rows * cell_inches[1]
    figure = Figure(figsize=(width, height))
    axes = figure.add_axes((0, 0, 1, 1))
    drawn = axes.pcolormesh(cells.to_numpy(float), cmap=_DIVERGING, vmin=-limit, vmax=limit)
    axes.invert_yaxis()
    axes.set_yticks(np.arange(rows) + 0.5, list(map(plain, cells.index)), fontsize=9)
    names = list(map(plain, cells.columns))
    places = np.arange(columns) + 0.5
    axes.set_xticks(places, names, fontsize=9, rotation=50, ha="right", rotation_mode="anchor")
    axes.set_title(plain(title), fontsize=11, loc="left", y=1.0, pad=10)
    if stars is not None:
        down, across = np.nonzero(stars)
        axes.scatter(across + 0.5, down + 0.5, 60, "white", marker="*", edgecolors="k", lw=0.5)
    bar_height = min(2.0, max(height, 1.0)) / height
    bar = figure.add_axes((1 + 0.15 / width, 1 - bar_height, 0.14 / width, bar_height))
    figure.colorbar(drawn, cax=bar).set_label(plain(bar_label), fontsize=9)
    return _svg(figure, tight=True)


def effect_heat_map(title: str, rows: pd.DataFrame) -> str:
    """Metrics by regions, from one term's rows of the regression table, one row a cell.

    Beside regions with several metrics, those with one (connectome nodes) would be empty columns.
    """
    is_shared = rows.groupby("region").metric.transform("nunique") > 1
    rows = rows[is_shared | (rows.metric == "volume")] if is_shared.any() else rows
    rows = rows.assign(line=list(map(metric_label, rows.metric, rows.acq)))
    order = {"index": rows.line.unique(), "columns": rows.region.unique()}
    t, p = (
        rows.pivot_table(name, "line", "region", dropna=False).reindex(**order)
        for name in ("t", "p_fdr")
    )
    limit = _symmetric_limit(t.to_numpy(float), 4, 95)
    return _heat_map(title, t, limit, f"t of {rows.label.iloc[0]}", p.to_numpy(float) < ALPHA)


def correlation_matrix(title: str, labels: Sequence[str], r: Array) -> str:
    return _heat_map(title, pd.DataFrame(r, labels, labels), 1, "Pearson r across vertices")


def unfolded_maps(
    view: UnfoldedView,
    title: str,
    unit: str,
    mean: Array,
    term: str | None,
    effect: Mapping[str, Array] | None,
) -> str:
    """The mean and, given an effect, its partial r and t, with significant vertices outlined."""
    panels: list[tuple[str, Array, str, dict]] = [("mean", mean, unit_label(unit), {})]
    if effect is not None:
        for key, name, least in (("r_partial", "partial r", 0.5), ("t", "t", 4.0)):
            limit = _symmetric_limit(effect[key], least, 99)
            style = {"cmap": _DIVERGING, "vmin": -limit, "vmax": limit}
            panels.append((f"{name} of {term}", effect[key], name, style))
    count = len(panels)
    figure = Figure(figsize=(4.1 * count, 2.15))
    figure.text(0.002, 0.98, plain(title), fontsize=11, fontweight="bold", va="top")
    for index, (name, values, bar_label, style) in enumerate(panels):
        axes = figure.add_axes(((index + 0.04) / count, 0.09, 0.74 / count, 0.66))
        drawn = view.show(axes, values, name, directions=index == 0, interpolation="none", **style)
        if style and effect is not None:
            choices = ("p_tfce", "p_fwe", "p_fdr") if bar_label == "t" else ("p_fdr",)
            corrected = next(key for key in choices if key in effect)
            view.outline(axes, effect[corrected] < ALPHA, "black", 1.0)
        bar_axes = figure.add_axes(((index + 0.795) / count, 0.09, 0.025 / count, 0.66))
        bar = figure.colorbar(drawn, cax=bar_axes)
        bar.set_label(plain(bar_label), fontsize=8)
        bar.ax.ticklabel_format(axis="y", scilimits=(-2, 4))
        bar.ax.locator_params(nbins=4)
        bar.ax.tick_params(labelsize=8)
        bar.ax.yaxis.get_offset_text().set(fontsize=8, ha="left")
    return _svg(figure)
