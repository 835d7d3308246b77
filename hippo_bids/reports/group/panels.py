"""Plots with axes, alone at the width of a column or in a grid at the width of a page."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from hippo_bids.core.image import Array
from hippo_bids.reports.colours import GROUP_COLOURS
from hippo_bids.reports.group.drawing import (
    COLUMN,
    FAINT,
    INK,
    PAGE,
    Drawing,
    axis_title,
    fitted,
    polyline,
    round_ticks,
    text_width,
)

_LEFT, _TOP, _RIGHT, _BOTTOM = 38.0, 24.0, 7.0, 27.0
_LINE_HEIGHT, _SLANTED_HEIGHT = 11.0, 16.0
_NEUTRAL = "#30506e"


@dataclass(frozen=True, eq=False)
class Mark:
    """Dots, or a line through the points that is broken wherever one is NaN.

    A ``band`` is the area within such a line. ``colour`` is an index into the figure's legend, and
    ``visits`` are the dots' indices into its names.
    """

    style: Literal["band", "joins", "dots", "dashed", "thin", "line", "mean", "hits"]
    x: Array
    y: Array
    colour: int | None = None
    visits: Array | None = None


def band(x: Array, low: Array, high: Array, colour: int | None = None) -> Mark:
    known = np.isfinite(low) & np.isfinite(high)
    x, low, high = x[known], low[known], high[known]
    return Mark("band", np.concatenate([x, x[::-1]]), np.concatenate([low, high[::-1]]), colour)


@dataclass(frozen=True, eq=False)
class Panel:
    """An axis has a name and a unit. ``categories`` name the positions 0, 1, … of the x axis."""

    title: str
    subtitle: str
    x_axis: tuple[str, str]
    y_axis: tuple[str, str]
    marks: Sequence[Mark]
    categories: Sequence[str] = ()


def _limits(arrays: Sequence[Array]) -> tuple[float, float]:
    values = np.concatenate([np.zeros(0), *arrays])
    values = values[np.isfinite(values)]
    if not values.size:
        return 0.0, 1.0
    low, high = float(values.min()), float(values.max())
    margin = max(0.05 * (high - low), 1e-4 * abs(high)) or 1.0
    return low - margin, high + margin


def _is_slanted(panel: Panel, width: float) -> bool:
    widest = max(map(text_width, panel.categories), default=0)
    return (widest + 2) * (len(panel.categories) + 0.2) > width


def _draw_mark(
    drawing: Drawing, mark: Mark, x: Array, y: Array, dot: float, names: Sequence[str]
) -> None:
    colour = _NEUTRAL if mark.colour is None else GROUP_COLOURS[mark.colour]
    if mark.style == "dots":
        drawing.dots(x, y, colour, dot, 0.7 if dot > 2 else 0.45, mark.visits, names)
    elif mark.style == "hits":
        drawing.dots(x, y, GROUP_COLOURS[1] if mark.colour is None else colour, 3.4)
    elif mark.style == "band":
        drawing.fill(polyline(x, y), colour, fill_opacity=0.22)
    elif mark.style == "joins":
        drawing.stroke(polyline(x, y), colour, dot / 6, stroke_opacity=0.4)
    elif mark.style == "dashed":
        drawing.stroke(polyline(x, y), FAINT, 0.6, stroke_dasharray="25 20")
    elif mark.style == "thin":
        drawing.stroke(polyline(x, y), colour, 0.7)
    else:
        # Among dense dots of its own colour, a line shows only with a pale edge.
        if dot < 2:
            drawing.stroke(polyline(x, y), "white", 2.2, stroke_opacity=0.7)
        drawing.stroke(polyline(x, y), INK if mark.style == "mean" else colour, 1.2)


def _draw_panel(drawing: Drawing, panel: Panel, box: Sequence[float], names: Sequence[str]) -> None:
    """``box`` is the left, top, width and height of the area within the axes."""
    left, top, width, height = box
    x_low, x_high = _limits([mark.x for mark in panel.marks])
    y_low, y_high = _limits([mark.y for mark in panel.marks])
    x_ticks, x_power = round_ticks(x_low, x_high, 7 if width < 150 else 8)
    y_ticks, y_power = round_ticks(y_low, y_high, 7 if height < 100 else 8)
    if panel.categories:
        x_low, x_high, x_power = -0.6, len(panel.categories) - 0.4, ""
        every = 1 + int(len(panel.categories) * 6.5 / width)
        x_ticks = [(float(i), name) for i, name in enumerate(panel.categories)][::every]

    def across(x: Any) -> Any:
        return left + (x - x_low) / (x_high - x_low) * width

    def up(y: Any) -> Any:
        return top + (y_high - y) / (y_high - y_low) * height

    count = sum(len(mark.x) for mark in panel.marks if mark.style == "dots")
    dot = float(np.clip(0.19 * np.sqrt(width * height / max(count, 1)), 1.5, 3.6))
    for mark in panel.marks:
        _draw_mark(drawing, mark, across(mark.x), up(mark.y), dot, names)

    bottom, is_slanted = top + height, _is_slanted(panel, width)
    path = polyline(np.array([left, left, left + width]), np.array([top, bottom, bottom]))
    while (
        len(x_ticks) > 2
        and not panel.categories
        and sum(text_width(t) + 5 for _, t in x_ticks) > width
    ):
        x_ticks = x_ticks[::2]
    for value, label in x_ticks:
        path += f"M{10 * across(value):.0f} {10 * bottom:.0f}v25"
        if is_slanted:
            drawing.text(across(value) + 2, bottom + 7, fitted(label, 38), "end", 45)
        else:
            drawing.text(across(value), bottom + 10, label)
    for value, label in y_ticks:
        path += f"M{10 * left:.0f} {10 * up(value):.0f}h-25"
        drawing.text(left - 4, up(value) + 2.5, label, "end")
    drawing.stroke(path)
    if x_title := fitted(axis_title(*panel.x_axis, x_power), width + _RIGHT):
        drawing.text(left + width / 2, bottom + 21 + _SLANTED_HEIGHT * is_slanted, x_title)
    room = height + _TOP + _BOTTOM - 8
    if text_width(y_title := axis_title(*panel.y_axis, y_power)) > room:
        y_title = axis_title("", panel.y_axis[1], y_power) or fitted(y_title, room)
    reach = max((text_width(label) for _, label in y_ticks), default=0)
    drawing.text(left - min(reach + 10, _LEFT - 7), top + height / 2, y_title, turn=90)
    start = left if width > 150 else left - 20
    drawing.heading(start, top - 14, panel.title, left - start + width + _RIGHT)
    subtitle = fitted(panel.subtitle, left - start + width + _RIGHT)
    drawing.text(start, top - 5, subtitle, "start", fill=FAINT)


def _legend_places(legend: Sequence[str], width: float) -> list[tuple[float, int]]:
    """Where each entry starts, and on which line."""
    places, x, line = [], _LEFT, 0
    for name in legend:
        if x + 9 + text_width(name) > width and x > _LEFT:
            x, line = _LEFT, line + 1
        places.append((x, line))
        x += 19 + text_width(name)
    return places


def draw_panels(
    title: str,
    panels: Sequence[Panel],
    legend: Sequence[str] = (),
    names: Sequence[str] = (),
    note: str = "",
) -> Drawing:
    """The ``title`` is shown over several panels, and the ``note`` beneath them all."""
    columns = 2 if len(panels) == 4 else min(len(panels), 3)
    width = COLUMN if columns == 1 else PAGE
    inner_width = width / columns - _LEFT - _RIGHT
    inner_height = 0.72 * inner_width if columns < 3 else 92.0
    slanted = any(_is_slanted(panel, inner_width) for panel in panels)
    step = _TOP + inner_height + _BOTTOM + _SLANTED_HEIGHT * slanted
    top = 14.0 * (columns > 1)
    bottom = top + -(-len(panels) // columns) * step
    legend = [fitted(name, 150) for name in legend]
    places = _legend_places(legend, width)
    lines = (places[-1][1] + 1 if places else 0) + bool(note)
    drawing = Drawing(title, width, bottom + _LINE_HEIGHT * lines)
    if columns > 1:
        drawing.heading(2, 9, title, width - 4)
    for index, panel in enumerate(panels):
        row, column = divmod(index, columns)
        corner = (column * width / columns + _LEFT, top + row * step + _TOP)
        _draw_panel(drawing, panel, (*corner, inner_width, inner_height), names)
    for name, colour, (x, line) in zip(legend, GROUP_COLOURS, places, strict=False):
        y = bottom + _LINE_HEIGHT * line + 6
        drawing.dots(np.array([x + 2.5]), np.array([y - 2.5]), colour, 5)
        drawing.text(x + 8, y, name, "start")
    if note:
        drawing.text(_LEFT, drawing.height - 4, fitted(note, width - _LEFT), "start", fill=FAINT)
    return drawing
