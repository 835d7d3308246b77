"""The three surfaces of the folded sheet, cut across the hippocampus."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from hippo_bids.core.image import Array, Image
from hippo_bids.core.regions import SIDE_NAMES
from hippo_bids.reports.participant.layers import cross_sections, grey_window
from hippo_bids.reports.slices import panel_figure

_COLOURS = ("#56b4e9", "#d55e00", "#f0e442")


def _cut(points: Array, triangles: Array) -> Array:
    """The segments (n, 2, 2) in which a mesh meets the plane z = 0."""
    corners = points[triangles]
    following = np.roll(corners, 1, axis=1)
    crosses = (corners[..., 2] > 0) != (following[..., 2] > 0)
    start, end = corners[crosses], following[crosses]
    met = start + (end - start) * (start[:, 2] / (start[:, 2] - end[:, 2]))[:, None]
    return met[:, :2].reshape(-1, 2, 2)


def sheet_figure(sides: Mapping[str, tuple[Image, Sequence[Array], Array]]) -> Figure:
    """A row a side, from its scan, its inner, middle and outer points, and its triangles."""
    sections = {hemi: cross_sections(surfaces[1]) for hemi, (_, surfaces, _) in sides.items()}
    figure, axes = panel_figure(len(sides), len(next(iter(sections.values()))))
    for row, (hemi, (scan, surfaces, triangles)) in zip(axes, sides.items(), strict=True):
        window = grey_window(scan, np.vstack(surfaces))
        for panel, section in zip(row, sections[hemi], strict=True):
            section.show(panel, scan, window, f"{SIDE_NAMES[hemi]}, {section.name}")
            for points, colour in zip(surfaces, _COLOURS, strict=True):
                segments: Any = _cut(section.place(points), triangles)
                panel.add_collection(LineCollection(segments, color=colour, lw=0.9), autolim=False)
    return figure
