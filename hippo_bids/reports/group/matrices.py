"""Tables drawn in colour: the effect by metric and region, correlations, and connectivity."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd

from hippo_bids.core.image import Array
from hippo_bids.reports.colours import DIVERGING, Scale
from hippo_bids.reports.group.drawing import COLUMN, PAGE, Drawing, fitted, text_width
from hippo_bids.reports.group.keys import BAR_HEIGHT, draw_bar
from hippo_bids.reports.group.plots import ALPHA
from hippo_bids.reports.words import metric_title

_LONGEST_LABEL, _TOP, _LEAST_STEP = 170.0, 16.0, 7.0


def _draw_matrix(
    title: str,
    cells: pd.DataFrame,
    scale: Scale,
    bar_name: str,
    marked: Array | None = None,
    is_logarithmic: bool = False,
) -> Drawing:
    """Draw a matrix, one column wide if it fits. With ``marked``, cells need not be square."""
    down, across = ([fitted(str(name), _LONGEST_LABEL) for name in axis] for axis in cells.axes)
    left = max(30, max(map(text_width, down)) + 6)
    width = COLUMN if left + 9 * len(across) + 4 <= COLUMN else PAGE
    step_x = min((width - left - 4) / len(across), 16.0 if marked is None else 30.0)
    step_y = step_x if marked is None else 10.5
    bottom = _TOP + step_y * len(down)
    bar_top = bottom + 10 + 0.87 * max(map(text_width, across))
    drawing = Drawing(title, width, bar_top + BAR_HEIGHT)
    drawing.heading(2, 9, title, width - 4)
    rows, columns = np.indices(cells.shape).reshape(2, -1)
    x, y, values = left + step_x * columns, _TOP + step_y * rows, cells.to_numpy(float).ravel()
    colours = np.array(scale.codes(values))
    for colour in dict.fromkeys(colours.tolist()):
        corners = zip(x[colours == colour], y[colours == colour], strict=True)
        drawing.boxes([(*corner, step_x - 0.4, step_y - 0.4) for corner in corners], colour)
    if marked is not None:
        is_dark = np.abs(scale.shares(values) - 0.5) > 0.3
        for own, colour in (
            (marked.ravel() & is_dark, "white"),
            (marked.ravel() & ~is_dark, "black"),
        ):
            drawing.dots(x[own] + step_x / 2, y[own] + step_y / 2, colour, 2.8)
    for place in range(0, len(down), int(np.ceil(_LEAST_STEP / step_y))):
        drawing.text(left - 3, _TOP + step_y * (place + 0.5) + 2.3, down[place], "end")
    for place in range(0, len(across), int(np.ceil(_LEAST_STEP / step_x))):
        drawing.text(left + step_x * (place + 0.5) + 2.5, bottom + 5, across[place], "end", 60)
    box = (min(left, width - 150), bar_top, 120.0)
    draw_bar(drawing, box, scale, (bar_name, ""), is_logarithmic=is_logarithmic)
    return drawing


def effect_heat_map(title: str, rows: pd.DataFrame) -> Drawing:
    """Metrics by regions, from one term's rows of the regression table, one row per cell.

    Beside regions with several metrics, those with one (connectome nodes) would be empty columns.
    """
    is_shared = rows.groupby("region").metric.transform("nunique") > 1
    rows = rows[is_shared | (rows.metric == "volume")] if is_shared.any() else rows
    rows = rows.assign(line=list(map(metric_title, rows.metric, rows.acq)))
    order = {"index": rows.line.unique(), "columns": rows.region.unique()}
    t, p = (
        rows.pivot_table(name, "line", "region", dropna=False).reindex(**order)
        for name in ("t", "p_fdr")
    )
    scale = Scale.symmetric(t.to_numpy(float), 4, 95)
    return _draw_matrix(title, t, scale, f"t (dot: FDR p < {ALPHA})", p.to_numpy(float) < ALPHA)


def correlation_matrix(title: str, labels: Sequence[str], r: Array) -> Drawing:
    cells = pd.DataFrame(r, labels, labels)
    return _draw_matrix(title, cells, Scale(-1, 1, DIVERGING), "Pearson's r across vertices")


def connectivity_matrix(title: str, names: Sequence[str], percent: Array) -> Drawing:
    """The connectivity matrix on a logarithmic scale; pairs without streamlines are grey."""
    powers = np.log10(np.where(percent > 0, percent, np.nan))
    top = float(np.ceil(np.fmax.reduce(powers, axis=None, initial=0)))
    cells, scale = pd.DataFrame(powers, names, names), Scale(top - 4, top)
    return _draw_matrix(title, cells, scale, "Proportion of streamlines (%)", is_logarithmic=True)
