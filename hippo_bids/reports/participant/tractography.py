"""The connectivity matrix and the bundles."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from matplotlib.ticker import NullFormatter

from hippo_bids.core.image import Array, Image, voxel_centres_mm
from hippo_bids.reports.slices import (
    PLANE_AXES,
    mark_directions,
    panel_figure,
    plain,
    set_title,
    shortened,
)

_VIEWS = {"from above": "axial", "from the right": "sagittal"}
_LONGEST_NAME = 28
_MOST_COLUMNS = 4


def matrix_figure(names: Sequence[str], counts: Array) -> Figure:
    """Streamline counts on a logarithmic scale; pairs without any are grey."""
    labels = [plain(shortened(name, _LONGEST_NAME)) for name in names]
    font_points = min(8.0, 300 / len(names))
    margin = 0.25 + max(map(len, labels)) * font_points * 0.0085
    side = float(np.clip(0.2 * len(names), 2.4, 5.5))
    width, height = margin + side + 1.1, margin + side + 0.15
    figure = Figure(figsize=(width, height))
    axes = figure.add_axes((margin / width, margin / height, side / width, side / height))
    scale = LogNorm(1, max(10, counts.max()))
    drawn = axes.imshow(np.ma.masked_equal(counts, 0), norm=scale, cmap="viridis")
    axes.set_facecolor("0.85")
    axes.set_xticks(range(len(names)), labels, rotation=90, fontsize=font_points)
    axes.set_yticks(range(len(names)), labels, fontsize=font_points)
    bar = figure.add_axes(((margin + side + 0.15) / width, margin / height, 0.02, side / height))
    figure.colorbar(drawn, bar, label="streamlines", format="%d")
    bar.yaxis.set_minor_formatter(NullFormatter())
    return figure


def _draw_view(
    axes: Axes, view: str, lines: Sequence[Array], backdrop_mm: Array, voxel_mm: float
) -> None:
    across, up, _ = PLANE_AXES[_VIEWS[view]]
    centre = (backdrop_mm.min(axis=0) + backdrop_mm.max(axis=0)) / 2
    reach = 0.58 * np.ptp(backdrop_mm, axis=0).max() + 2 * voxel_mm
    limits = [(centre[axis] - reach, centre[axis] + reach) for axis in (across, up)]
    bins = int(2 * reach / (1.3 * voxel_mm))
    depth, _, _ = np.histogram2d(backdrop_mm[:, across], backdrop_mm[:, up], bins, limits)
    extent = (*limits[0], *limits[1])
    axes.imshow(depth.T > 0, "gray", vmax=4, origin="lower", extent=extent, interpolation="bicubic")

    far_to_near = sorted(lines, key=lambda line: line[len(line) // 2, 3 - across - up])
    travel = [np.abs(np.diff(line, axis=0)).sum(axis=0) for line in far_to_near]
    colours = [along_axes / along_axes.max() for along_axes in travel]
    flat = [line[:, [across, up]] for line in far_to_near]
    axes.add_collection(LineCollection(flat, colors=colours, linewidths=0.6))
    axes.set(xlim=limits[0], ylim=limits[1])
    mark_directions(axes, _VIEWS[view])


def bundles_figure(bundles: Mapping[str, Sequence[Array]], regions: Image) -> Figure:
    """Each titled set of streamlines from two sides, over the shadow of the regions."""
    backdrop_mm = voxel_centres_mm(regions)
    columns = min(len(bundles), _MOST_COLUMNS)
    blocks = -(-len(bundles) // columns)
    figure, axes = panel_figure(blocks * len(_VIEWS), columns, 2.8)
    for panel in axes.flat:
        panel.set_visible(False)
    for index, (title, lines) in enumerate(bundles.items()):
        block, column = divmod(index, columns)
        for row, view in enumerate(_VIEWS, start=block * len(_VIEWS)):
            panel = axes[row, column]
            panel.set_visible(True)
            _draw_view(panel, view, lines, backdrop_mm, float(regions.grid.voxel_size_mm.max()))
            set_title(panel, view if row % len(_VIEWS) else title)
    return figure
