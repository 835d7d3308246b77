"""One person's chart: their values among the reference's centiles, and their z in each region."""

from __future__ import annotations

import numpy as np
import pandas as pd

from hippo_bids.core.image import Array
from hippo_bids.reports.group.panels import Mark, Panel, band
from hippo_bids.reports.words import SIDES, metric_title, unit_label

LEGEND = ("mean of both sides, or no side", "left", "right")
_Z_OF_95TH = 1.645


def _colour(hemi: str) -> int:
    return {"L": 1, "R": 2}.get(hemi, 0)


def age_panel(cell: pd.Series, grid: Array, curves: Array, ages: Array, values: Array) -> Panel:
    """``curves`` are the 5th, 50th and 95th centile on the ``grid`` of ages."""
    low, median, high = curves
    marks = [band(grid, low, high), Mark("dashed", grid, median)]
    marks += [Mark(style, ages, values, _colour(cell.hemi)) for style in ("thin", "hits")]
    place = f"{cell.region}, {SIDES[cell.hemi]}"
    title = metric_title(cell.metric, cell.acq)
    return Panel(title, place, ("Age", "years"), (title, unit_label(cell.unit)), marks)


def z_panel(title: str, regions: Array, sides: Array, z: Array) -> Panel:
    """One metric's cells, whose ``z`` is (visits, cells)."""
    places, names = pd.factorize(regions)
    ends = np.array([-0.5, len(names) - 0.5])
    marks = [Mark("dashed", ends, np.full(2, limit)) for limit in (-_Z_OF_95TH, _Z_OF_95TH)]
    for hemi in dict.fromkeys(sides):
        x = places[sides == hemi] + {"L": -0.2, "R": 0.2}.get(hemi, 0)
        marks.append(Mark("dots", np.tile(x, len(z)), z[:, sides == hemi].ravel(), _colour(hemi)))
    return Panel(title, "dashed: 5th and 95th centile", ("", ""), ("z", ""), marks, list(names))
