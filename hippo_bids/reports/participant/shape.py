"""The shape model in 3D, and grids of unfolded maps."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.figure import Figure

from hippo_bids.core.image import Array
from hippo_bids.core.regions import SIDE_NAMES
from hippo_bids.core.surfaces import VertexMap
from hippo_bids.reports.colours import Scale, display_range
from hippo_bids.reports.picture import Picture, Tile, arrange, blank, colour_bar
from hippo_bids.reports.unfolded import UnfoldedView
from hippo_bids.reports.words import unit_label

_LAMELLA_COLOURS = np.array([[0.95, 0.80, 0.45], [0.40, 0.62, 0.85]])
_LIGHT = np.array([-0.3, 0.4, 0.87])
# From the model's frame (posterior, lateral, superior) to right, up and towards the viewer.
_VIEWS = {
    "from above": (np.eye(3), "medial", "lateral"),
    "from the medial side": (np.array([[1, 0, 0], [0, 0, 1], [0, -1, 0]]), "inferior", "superior"),
}
_GRID_LINE_STEP = 4


@dataclass(frozen=True, eq=False)
class ModelDrawing:
    """A boundary with each triangle's lamella, and the medial grid, in the model's own frame."""

    points: Array
    triangles: Array
    lamellae: Array
    medial: Array


def _finish(axes: Axes, title: str, bottom: str, top: str) -> None:
    axes.set(aspect=1, xticks=[], yticks=[], frame_on=False)
    axes.set_title(title, fontsize=9, y=1.0)
    places = {"anterior": (0, 0.5), "posterior": (1, 0.5), bottom: (0.5, 0.02), top: (0.5, 0.96)}
    for word, (x, y) in places.items():
        style = {"fontsize": 7, "ha": "center", "va": "center", "rotation": 0 if x == 0.5 else 90}
        axes.text(x, y, word, style, transform=axes.transAxes)


def _draw_boundary(axes: Axes, drawing: ModelDrawing, view: Array) -> None:
    corners = (drawing.points @ view.T)[drawing.triangles]
    normals = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])
    facing = np.flatnonzero(normals[:, 2] > 0)
    order = facing[np.argsort(corners[facing, :, 2].sum(axis=1))]
    light = (normals[order] @ _LIGHT / np.linalg.norm(normals[order], axis=1)).clip(0, 1)
    colours = _LAMELLA_COLOURS[drawing.lamellae[order] % 2] * (0.35 + 0.65 * light[:, None])
    polygons: Any = corners[order, :, :2]  # one array is much faster than a list
    faces = PolyCollection(polygons, facecolors=colours, lw=0, antialiased=False)
    axes.add_collection(faces, autolim=False)


def model_figure(drawings: Mapping[str, ModelDrawing]) -> Figure:
    """One row per side: two views of the boundary, and the medial surface with its long axis."""
    figure = Figure(figsize=(12, 2.8 * len(drawings)))
    panels = figure.subplots(len(drawings), 3, squeeze=False)
    figure.subplots_adjust(0.02, 0.02, 0.98, 1 - 0.1 / len(drawings), wspace=0.08, hspace=0.15)
    extent = np.vstack([drawing.points for drawing in drawings.values()])
    low, high = extent.min(axis=0) - 3, extent.max(axis=0) + 3
    for row, (hemi, drawing) in zip(panels, drawings.items(), strict=True):
        for axes, (name, (view, bottom, top)) in zip(row[:2], _VIEWS.items(), strict=True):
            _draw_boundary(axes, drawing, view)
            _finish(axes, f"{SIDE_NAMES[hemi]}, {name}", bottom, top)
        for grid in (drawing.medial, drawing.medial.swapaxes(0, 1)):
            row[2].plot(*grid[::_GRID_LINE_STEP, :, :2].T, color="0.4", lw=0.4)
        row[2].plot(*drawing.medial[:, drawing.medial.shape[1] // 2, :2].T, color="crimson")
        _finish(row[2], f"{SIDE_NAMES[hemi]}, medial surface and long axis", "medial", "lateral")
        for axes in row:
            axes.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]))
        row[1].set_ylim(np.array([-0.5, 0.5]) * (high[1] - low[1]))
    return figure


def _colour_scale(maps: Sequence[VertexMap]) -> Scale:
    values, metric = np.concatenate([item.values for item in maps]), maps[0].metric
    if "curvature" in metric or metric.endswith("change"):
        return Scale.symmetric(values, 0.1, 98)
    return Scale(*display_range(values))


def unfolded_figure(panels: Mapping[str, Sequence[tuple[VertexMap, UnfoldedView]]]) -> Picture:
    """Each side's maps; a metric's two sides stand together and share a colour scale.

    Subfields and directions are named only where the borders differ from the map's before.
    """
    by_metric: dict[tuple[str, str | None], dict[str, tuple[VertexMap, UnfoldedView]]] = {}
    for hemi, items in panels.items():
        for item, view in items:
            by_metric.setdefault((item.metric, item.acq), {})[hemi] = item, view
    blocks: list[list[Tile]] = []
    last_labels: dict[str, object] = {}
    for (metric, acq), sides in by_metric.items():
        maps, tiles = [item for item, _ in sides.values()], {}
        scale = _colour_scale(maps)
        for hemi, (item, view) in sides.items():
            title = f"{metric}{f' ({acq})' if acq else ''}, {SIDE_NAMES[hemi]}"
            is_new = hemi not in last_labels or last_labels[hemi] is not view.labels
            tiles[hemi] = Tile(view.paint(item.values, scale, is_new), title)
            last_labels[hemi] = view.labels
        gap = Tile(blank(*next(iter(tiles.values())).pixels.size))
        bar = colour_bar(scale, unit_label(maps[0].unit), 100)
        blocks.append([*(tiles.get(hemi, gap) for hemi in panels), bar])
    rows = [[t for block in blocks[i : i + 2] for t in block] for i in range(0, len(blocks), 2)]
    return replace(arrange(rows), has_fine_colour=False)


UNFOLDED_CAPTION = (
    "Both sides are drawn in the same orientation and on one colour scale. White lines are "
    "subfield borders, labelled only where they differ from the previous map's, and grey areas "
    "have no data. The two sides should look alike."
)
