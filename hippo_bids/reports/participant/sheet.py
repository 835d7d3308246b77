"""The three surfaces of the folded sheet, cut across the hippocampus."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np

from hippo_bids.core.image import Array, Image
from hippo_bids.reports.participant.layers import cross_sections, layer_scale
from hippo_bids.reports.picture import Picture, arrange

_COLOURS = {"inner": "#56b4e9", "mid-thickness": "#d55e00", "outer": "#f0e442"}


def _cut(points: Array, triangles: Array) -> Array:
    """The segments (n, 2, 2) in which a mesh meets the plane z = 0."""
    is_above = (points[:, 2] > 0)[triangles]
    corners = points[triangles[is_above.any(axis=1) & ~is_above.all(axis=1)]]
    following = np.roll(corners, 1, axis=1)
    crosses = (corners[..., 2] > 0) != (following[..., 2] > 0)
    start, end = corners[crosses], following[crosses]
    met = start + (end - start) * (start[:, 2] / (start[:, 2] - end[:, 2]))[:, None]
    return met[:, :2].reshape(-1, 2, 2)


def sheet_figure(sides: Mapping[str, tuple[Image, Sequence[Array], Array]]) -> Picture:
    """One row per side, from its scan, the vertices of its three surfaces, and its triangles."""
    rows = []
    for hemi, (scan, surfaces, triangles) in sides.items():
        cuts, scale = cross_sections(scan, surfaces[1]), layer_scale(scan, np.vstack(surfaces))
        for cut in cuts:
            for points, colour in zip(surfaces, _COLOURS.values(), strict=True):
                cut.traced(_cut(cut.view.place(points), triangles), colour)
        rows.append([cut.tile(scan, hemi, scale) for cut in cuts])
    return arrange(rows, _COLOURS)
