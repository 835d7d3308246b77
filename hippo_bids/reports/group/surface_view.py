"""A surface seen from one side, on which maps are drawn as filled contours."""

from __future__ import annotations

from typing import Any

import contourpy
import numpy as np
from PIL import Image, ImageDraw
from scipy import ndimage

from hippo_bids.core.image import Array
from hippo_bids.core.surfaces import VertexLabels
from hippo_bids.reports.group.drawing import rings, segments
from hippo_bids.reports.meshes import border_segments, label_places

# The outline is found on pixels this much finer than those of the maps.
_FINER = 3
_LIGHT = np.array([-0.3, 0.4, 0.87])
_SHADES = np.linspace(0.1, 0.8, 8)
_DEPTH_TOLERANCE = 3.0


def _normals(points: Array, triangles: Array) -> Array:
    corners = points[triangles]
    areas = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])
    normals = np.zeros(points.shape)
    np.add.at(normals, triangles, areas[:, None])
    return normals / np.maximum(np.linalg.norm(normals, axis=1, keepdims=True), 1e-12)


class SurfaceView:
    """``points`` (n, 3) run to the right, upwards and towards the viewer.

    The view is ``width`` points wide and is sampled at that many ``columns``. Its methods give
    paths, from its own top left. Make it once: each map then costs only its contours.
    """

    def __init__(self, points: Array, triangles: Array, width: float, columns: int) -> None:
        low, high = points.min(axis=0), points.max(axis=0)
        size = width / (high[0] - low[0])
        self.width, self.height = width, float(size * (high[1] - low[1]))
        self._points = (points - [low[0], high[1], 0]) * [size, -size, size]
        self._triangles, self._step = triangles, width / columns
        # A margin of one sample on every side lets the maps reach the outline.
        self._x = (np.arange(columns + 2) - 0.5) * self._step
        self._y = (np.arange(int(np.ceil(self.height / self._step)) + 2) - 0.5) * self._step
        seen = self._nearest_triangles()
        self.outline = self._trace(seen >= 0)
        nearest = ndimage.distance_transform_edt(
            seen < 0, return_distances=False, return_indices=True
        )
        self._corners = triangles[seen[tuple(nearest)][1::_FINER, 1::_FINER]]
        self._weights = self._barycentric()
        self._depth = self._sampled(self._points[:, 2])

    def _nearest_triangles(self) -> Array:
        """For each fine pixel, the triangle in front, or -1."""
        canvas = Image.new("I", (_FINER * len(self._x), _FINER * len(self._y)), -1)
        pen, corners = ImageDraw.Draw(canvas), self._points[self._triangles]
        in_pixels = ((corners[..., :2] / self._step + 1) * _FINER).reshape(-1, 6).tolist()
        for index in np.argsort(corners[..., 2].sum(axis=1), kind="stable").tolist():
            pen.polygon(in_pixels[index], index)
        return np.asarray(canvas)

    def _trace(self, inside: Array) -> str:
        smooth = ndimage.gaussian_filter(np.pad(inside, 3).astype(float), 1.2)
        lines = contourpy.contour_generator(z=smooth, line_type="Separate").lines(0.5)
        loops = [
            ((np.asarray(a)[::2] - 2.5) / _FINER - 1) * self._step for a in lines if len(a) > 8
        ]
        return rings(np.vstack(loops), np.cumsum([0, *map(len, loops)]))

    def _barycentric(self) -> Array:
        offsets = (
            self._points[self._corners, :2] - np.dstack(np.meshgrid(self._x, self._y))[:, :, None]
        )
        a, b = np.roll(offsets, -1, axis=2), np.roll(offsets, -2, axis=2)
        areas = a[..., 0] * b[..., 1] - a[..., 1] * b[..., 0]
        weights = np.maximum(areas * np.sign(areas.sum(axis=2, keepdims=True)), 0) + 1e-12
        return weights / weights.sum(axis=2, keepdims=True)

    def _sampled(self, values: Array) -> Array:
        return np.einsum("rck,rck->rc", values[self._corners], self._weights)

    def _is_seen(self, points: Array) -> Array:
        columns, rows = (points[:, :2] / self._step + 1).astype(int).T
        return points[:, 2] > self._depth[rows, columns] - _DEPTH_TOLERANCE

    def _areas_above(self, field: Array, levels: Array) -> list[str]:
        generator = contourpy.contour_generator(
            self._x, self._y, np.ma.masked_invalid(field), fill_type="ChunkCombinedOffset"
        )
        found: list[Any] = [generator.filled(level, np.inf) for level in levels]
        return ["" if points is None else rings(points, starts) for (points,), (starts,) in found]

    def bands(self, shares: Array, count: int) -> list[str]:
        """For values from 0 to 1, the area at or above each band's start; each covers the last."""
        return self._areas_above(self._sampled(shares), np.r_[-1, np.arange(1, count) / count])

    def shadows(self) -> list[str]:
        """Nested areas that face ever further from the light, or lie behind an edge."""
        normals = _normals(self._points * [1, -1, 1], self._triangles)
        lit = np.abs(self._sampled(normals @ _LIGHT))
        behind = ndimage.maximum_filter(self._depth, 3) - self._depth > 2 * _DEPTH_TOLERANCE
        return self._areas_above(ndimage.gaussian_filter(1 - lit * ~behind, 0.8), _SHADES)

    def borders(self, groups: Array) -> str:
        ends = border_segments(self._points, self._triangles, groups)
        return segments(ends[self._is_seen(ends.mean(axis=1))][..., :2])

    def names(self, labels: VertexLabels) -> dict[str, Array]:
        """The positions for the names of the labels that are sufficiently visible."""
        seen = self._is_seen(self._points)
        return label_places(self._points[seen, :2], VertexLabels(labels.values[seen], labels.names))
