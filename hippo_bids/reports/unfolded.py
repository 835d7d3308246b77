"""One map on the unfolded hippocampus, drawn in the same orientation for both sides."""

from __future__ import annotations

import copy

import numpy as np
from scipy.spatial import KDTree

from hippo_bids.core.image import Array
from hippo_bids.core.surfaces import FlatSurface, VertexLabels
from hippo_bids.reports.colours import Scale
from hippo_bids.reports.meshes import border_segments, label_places
from hippo_bids.reports.picture import Pixels, blank, from_rows, strokes, write

_PIXELS_ALONG = 240
_MAP_SIZE = (228, 100)
_MARGIN = 13


class UnfoldedView:
    """Draws maps on one flat surface. Make it once: each map then costs only an image."""

    def __init__(self, flat: FlatSurface, labels: VertexLabels | None = None) -> None:
        self._flat, self.labels = flat, labels
        (left, bottom), (right, top) = flat.points.min(axis=0), flat.points.max(axis=0)
        self._extent = (float(left), float(right), float(bottom), float(top))
        rows = max(2, round(_PIXELS_ALONG * (top - bottom) / (right - left)))
        pixels = np.meshgrid(
            np.linspace(left, right, _PIXELS_ALONG), np.linspace(bottom, top, rows)
        )
        self._nearest_vertex = KDTree(flat.points).query(np.stack(pixels, axis=-1))[1]
        # Shared with the copies: most maps have the same borders.
        self._borders: dict[VertexLabels, tuple[Pixels, Pixels]] = {}

    def with_labels(self, labels: VertexLabels | None) -> UnfoldedView:
        view = copy.copy(self)
        view.labels = labels
        return view

    def _in_pixels(self, points: Array) -> Array:
        left, right, bottom, top = self._extent
        return (points - [left, top]) / [right - left, bottom - top] * _MAP_SIZE

    def paint(self, values: Array, scale: Scale, directions: bool = True) -> Pixels:
        """Vertex values as a tile of a picture; NaN is grey."""
        inner = from_rows(scale.rgb(values, 204)[self._nearest_vertex], _MAP_SIZE)
        if (labels := self.labels) is not None:
            points = self._in_pixels(self._flat.points)
            if labels not in self._borders:
                lines = border_segments(points, self._flat.triangles, labels.values)
                self._borders[labels] = (strokes(lines, _MAP_SIZE, 2), strokes(lines, _MAP_SIZE, 1))
            for colour, mask in zip(("#333", "white"), self._borders[labels], strict=True):
                inner.paste(colour, mask=mask)
            for name, place in label_places(points, labels).items() if directions else ():
                x, y = np.clip(place, (12, 6), np.subtract(_MAP_SIZE, (12, 6)))
                for right, down in ((-1, 0), (1, 0), (0, -1), (0, 1), (1, 1)):
                    write(inner, x + right, y + down, name, 10, "black")
                write(inner, x, y, name, 10, "white")
        width, height = _MAP_SIZE
        pixels = blank(width + _MARGIN, height + _MARGIN)
        pixels.paste(inner, (_MARGIN, 0))
        if directions:
            edge = blank(height, _MARGIN)
            write(edge, 0, 0, self._flat.across[0], 10, anchor="la")
            write(edge, height, 0, self._flat.across[1], 10, anchor="ra")
            pixels.paste(edge.rotate(90, expand=True), (0, 0))
            write(pixels, _MARGIN, height, "anterior", 10, anchor="la")
            write(pixels, _MARGIN + width, height, "posterior", 10, anchor="ra")
        return pixels
