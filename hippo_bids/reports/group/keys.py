"""The colour bars of the group's figures."""

from __future__ import annotations

import numpy as np

from hippo_bids.reports.colours import Scale
from hippo_bids.reports.group.drawing import Drawing, axis_title, fitted, round_ticks

BAR_HEIGHT = 27.0


def band_colours(scale: Scale, count: int) -> list[str]:
    return Scale(0, 1, scale.colours).codes((np.arange(count) + 0.5) / count)


def draw_bar(
    drawing: Drawing,
    box: tuple[float, float, float],
    scale: Scale,
    axis: tuple[str, str],
    bands: int = 41,
    is_logarithmic: bool = False,
) -> None:
    """``box`` is its left, top and width. A logarithmic scale's ends are powers of ten."""
    left, top, width = box
    for place, colour in enumerate(band_colours(scale, bands)):
        # Each band extends to the end of the bar and is covered by the next, so that no seam shows.
        drawing.boxes([(left + width * place / bands, top, width * (1 - place / bands), 5)], colour)
    ticks, power = [(scale.low, f"{scale.low:.3g}")], ""
    if is_logarithmic:
        ticks = [(n, f"{10.0**n:g}") for n in range(round(scale.low), round(scale.high) + 1)]
    elif scale.high > scale.low:
        ticks, power = round_ticks(scale.low, scale.high)
    places = [left + width * float(scale.shares(np.array(value))) for value, _ in ticks]
    drawing.stroke("".join(f"M{10 * x:.0f} {10 * top + 50:.0f}v20" for x in places))
    for x, (_, label) in zip(places, ticks, strict=True):
        drawing.text(x, top + 14, label)
    drawing.text(left + width / 2, top + 23, fitted(axis_title(*axis, power), width + 40))
