"""One map on the unfolded hippocampus, drawn the same way round for both sides."""

from __future__ import annotations

import copy
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.image import AxesImage
from scipy.spatial import KDTree

from hippo_bids.core.image import Array
from hippo_bids.core.surfaces import FlatSurface, VertexLabels
from hippo_bids.reports.slices import display_range, plain

_PIXELS_ALONG = 240
_SMALLEST_NAMED_SHARE = 0.03
_NAME_STYLE = {"color": "white", "fontsize": 6, "ha": "center", "va": "center"}
_NAME_BOX = {"facecolor": "black", "alpha": 0.45, "pad": 0.6, "linewidth": 0}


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

    def with_labels(self, labels: VertexLabels | None) -> UnfoldedView:
        view = copy.copy(self)
        view.labels = labels
        return view

    def show(
        self, axes: Axes, values: Array, title: str = "", directions: bool = True, **imshow: Any
    ) -> AxesImage:
        """Draw vertex values, by default from their 2nd to their 98th percentile; NaN is grey."""
        low, high = display_range(values)
        style: dict[str, Any] = {"cmap": "viridis", "vmin": low, "vmax": high} | imshow
        style["cmap"] = colormaps.get_cmap(style["cmap"]).with_extremes(bad="0.8")
        drawn = axes.imshow(
            values[self._nearest_vertex], origin="lower", extent=self._extent, **style
        )
        axes.set(xticks=[], yticks=[])
        axes.set_title(plain(title), fontsize=9, pad=3, y=1.0)
        if self.labels is not None:
            self.outline(axes, self.labels.values, "black", 1.3)
            self.outline(axes, self.labels.values, "white", 0.6)
        if directions:
            self._write_directions(axes)
            self._write_subfields(axes)
        return drawn

    def outline(self, axes: Axes, groups: Array, colour: str, width: float = 0.7) -> None:
        """Draw the borders between vertices whose ``groups`` differ, as of a significance mask."""
        members = groups[self._flat.triangles]
        crossed = members != np.roll(members, 1, axis=1)
        on_border = crossed.any(axis=1)
        corners, crossed = self._flat.points[self._flat.triangles[on_border]], crossed[on_border]
        midpoints = (corners + np.roll(corners, 1, axis=1)) / 2
        centres = (midpoints * crossed[..., None]).sum(axis=1) / crossed.sum(axis=1)[:, None]
        starts, ends = midpoints[crossed], centres[np.nonzero(crossed)[0]]
        # One line with gaps draws far faster than a collection of segments.
        line = np.stack([starts, ends, np.full_like(starts, np.nan)], axis=1).reshape(-1, 2)
        axes.plot(*line.T, color=colour, linewidth=width, scalex=False, scaley=False)

    def _write_directions(self, axes: Axes) -> None:
        bottom, top = self._flat.across
        style: dict[str, Any] = {"fontsize": 7, "transform": axes.transAxes}
        axes.text(0, -0.02, "anterior", ha="left", va="top", **style)
        axes.text(1, -0.02, "posterior", ha="right", va="top", **style)
        axes.text(-0.005, 0, plain(bottom), ha="right", va="bottom", rotation=90, **style)
        axes.text(-0.005, 1, plain(top), ha="right", va="top", rotation=90, **style)

    def _write_subfields(self, axes: Axes) -> None:
        if self.labels is None:
            return
        for key, name in self.labels.names.items():
            points = self._flat.points[self.labels.values == key]
            if len(points) >= _SMALLEST_NAMED_SHARE * len(self._flat.points):
                x, y = points[np.linalg.norm(points - np.median(points, axis=0), axis=1).argmin()]
                axes.text(x, y, plain(name), _NAME_STYLE, bbox=_NAME_BOX, clip_on=True)
