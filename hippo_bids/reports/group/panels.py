"""Grids of small plots, written straight as SVG.

A cohort has hundreds of scatter plots, on which Matplotlib would spend most of the group stage.
"""

from __future__ import annotations

import textwrap
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np
from matplotlib.ticker import MaxNLocator

from hippo_bids.core.image import Array
from hippo_bids.reports.html import render
from hippo_bids.reports.slices import shortened

_WIDTH, _HEIGHT = 128, 104
_LEFT, _TOP, _RIGHT, _BOTTOM = 58, 34, 8, 40
_TITLE_HEIGHT, _LEGEND_HEIGHT = 24, 16
_COLUMNS = 6
# Okabe and Ito's, which readers of every kind of colour vision can tell apart.
COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#000000")


@dataclass(frozen=True, eq=False)
class Mark:
    """Dots, or a line through the points that is broken wherever one is NaN.

    A ``colour``, which is a place in the figure's legend, replaces that of the style.
    """

    style: Literal["dots", "hits", "line", "dashed", "thin"]
    x: Array
    y: Array
    colour: int | None = None


@dataclass(frozen=True, eq=False)
class Panel:
    """``categories`` name the positions 0, 1, … of the x axis."""

    title: str
    subtitle: str
    x_label: str
    y_label: str
    marks: Sequence[Mark]
    categories: Sequence[str] = field(default=())
    highlighted: bool = False


def _limits(arrays: Sequence[Array]) -> tuple[float, float]:
    values = np.concatenate(arrays)
    values = values[np.isfinite(values)]
    if not values.size:
        return 0.0, 1.0
    low, high = values.min(), values.max()
    margin = max(0.06 * (high - low), 1e-4 * abs(high)) or 1.0
    return low - margin, high + margin


def _ticks(low: float, high: float) -> tuple[list[tuple[float, str]], str]:
    """Round values with their labels, and the power of ten that these leave out."""
    values = np.asarray(MaxNLocator(4, steps=[1, 2, 5, 10]).tick_values(low, high))
    power = int(np.floor(np.log10(max(abs(low), abs(high)))))
    power = 0 if -2 <= power <= 3 else 3 * ((power + 1) // 3)
    ticks = [(v, f"{round(v / 10.0**power, 9) + 0:g}") for v in values if low <= v <= high]
    superscripts = str(power).translate(str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹"))
    return ticks, f" (×10{superscripts})" if power else ""


def _path(style: str, x: Array, y: Array) -> str:
    known = np.isfinite(x) & np.isfinite(y)
    points = zip(x[known].tolist(), y[known].tolist(), strict=True)
    if style in ("dots", "hits"):
        return "".join(f"M{across:.1f} {up:.1f}h.01" for across, up in points)
    continues = np.concatenate([[False], known[:-1]])[known]
    steps = zip(continues, points, strict=True)
    return "".join(f"{'L' if joined else 'M'}{a:.1f} {b:.1f}" for joined, (a, b) in steps)


def _lay_out(panel: Panel) -> dict[str, Any]:
    left, right = _limits([mark.x for mark in panel.marks])
    bottom, top = _limits([mark.y for mark in panel.marks])
    (x_ticks, x_power), (y_ticks, y_power) = _ticks(left, right), _ticks(bottom, top)
    if panel.categories:
        left, right, x_power = -0.6, len(panel.categories) - 0.4, ""
        x_ticks = [(float(i), shortened(name, 11)) for i, name in enumerate(panel.categories)]

    def across(x: Any) -> Any:
        return (x - left) / (right - left) * _WIDTH

    def up(y: Any) -> Any:
        return (top - y) / (top - bottom) * _HEIGHT

    return {
        "title": shortened(panel.title, 30),
        "subtitle": shortened(panel.subtitle, 42),
        "x_label": shortened(panel.x_label, 26) + x_power,
        "y_label": [shortened(line, 28) for line in textwrap.wrap(panel.y_label + y_power, 26)],
        "highlighted": panel.highlighted,
        "slanted": bool(panel.categories) and sum(len(text) + 1 for _, text in x_ticks) > 22,
        "x_ticks": [(round(across(value), 1), text) for value, text in x_ticks],
        "y_ticks": [(round(up(value), 1), text) for value, text in y_ticks],
        "dot_size": 4.5 if max(len(mark.x) for mark in panel.marks) < 200 else 2.2,
        "paths": [
            (
                m.style,
                None if m.colour is None else COLOURS[m.colour],
                _path(m.style, across(m.x), up(m.y)),
            )
            for m in panel.marks
        ],
    }


def draw_panels(title: str, panels: Sequence[Panel], legend: Sequence[str] = ()) -> str:
    """The SVG text of one figure."""
    columns = min(len(panels), _COLUMNS)
    step_x, step_y = _LEFT + _WIDTH + _RIGHT, _TOP + _HEIGHT + _BOTTOM
    names = [shortened(name, 40) for name in legend]
    starts = np.cumsum([4, *(24 + 5 * len(name) for name in names)]).tolist()
    top = _TITLE_HEIGHT + _LEGEND_HEIGHT * bool(legend)
    placed = [
        _lay_out(panel)
        | {"x": i % columns * step_x + _LEFT, "y": i // columns * step_y + _TOP + top}
        for i, panel in enumerate(panels)
    ]
    return render(
        "group_panels.svg",
        title=shortened(title, 120),
        panels=placed,
        legend=list(zip(names, COLOURS, starts, strict=False)),
        width=_WIDTH,
        height=_HEIGHT,
        total_width=max(columns * step_x + 10, 8 * min(len(title), 120), starts[-1]),
        total_height=-(-len(panels) // columns) * step_y + top + 10,
    )
