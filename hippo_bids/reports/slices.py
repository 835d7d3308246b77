"""Slices through world space, always drawn the same way round."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.image import AxesImage

from hippo_bids.core.image import Array, Image
from hippo_bids.imaging.resample import sample

REGION_COLOURS = {
    "hippocampus": "#ffd92f",
    "Sub": "#3b6fd4",
    "CA1": "#35c4e8",
    "CA2": "#4daf4a",
    "CA3": "#ffe119",
    "CA4": "#ff7f00",
    "DG": "#e41a1c",
    "SRLM": "#c77cff",
}
_OTHER_COLOURS = ("#1b9e77", "#d95f02", "#7570b3", "#e7298a", "#66a61e", "#e6ab02", "#a6761d")
# World axes across and up the page, and the letters for left, right and top.
PLANE_AXES = {"sagittal": (1, 2, "PAS"), "coronal": (0, 2, "LRS"), "axial": (0, 1, "LRA")}
PLANES = tuple(PLANE_AXES)
_PIXELS = 160


def _as_numbers(mask: Array) -> Array:
    """A soft mask keeps its fractions, which place the outline between its voxels."""
    return mask if mask.dtype.kind == "f" else mask.astype(np.uint8, copy=False)


def region_colour(name: str) -> str:
    return REGION_COLOURS.get(name) or _OTHER_COLOURS[sum(name.encode()) % len(_OTHER_COLOURS)]


def plain(text: str) -> str:
    """Users' text for a label, which Matplotlib would otherwise read as mathematics."""
    return text.replace("$", r"\$")


def shortened(text: str, length: int) -> str:
    text = "".join(character if character.isprintable() else " " for character in text)
    return text if len(text) <= length else text[: length - 1] + "…"


def display_range(values: Array, percentile: float = 2.0) -> tuple[float, float]:
    """From a low percentile of the known values to the matching high one."""
    known = values[np.isfinite(values)]
    low, high = np.percentile(known, [percentile, 100 - percentile]) if known.size else (0, 1)
    return float(low), float(high)


def set_title(axes: Axes, title: str) -> None:
    """At a fixed height, which spares Matplotlib a slow search for one."""
    axes.set_title(plain(title), fontsize=9, pad=2, y=1.0)


def mark_directions(axes: Axes, plane: str) -> None:
    places = ((0.04, 0.5), (0.96, 0.5), (0.5, 0.95))
    for letter, (x, y) in zip(PLANE_AXES[plane][2], places, strict=True):
        axes.text(x, y, letter, color="cyan", ha="center", va="center", transform=axes.transAxes)


def panel_figure(rows: int, columns: int, panel_inches: float = 2.2) -> tuple[Figure, Array]:
    """A figure and its (rows, columns) axes, without pyplot's global state."""
    figure = Figure(figsize=(columns * panel_inches, rows * (panel_inches + 0.2)))
    axes = figure.subplots(rows, columns, squeeze=False)
    figure.subplots_adjust(0.01, 0.01, 0.99, 1 - 0.11 / rows, wspace=0.03, hspace=0.13)
    for panel in axes.flat:
        panel.set(xticks=[], yticks=[], facecolor="black")
    return figure, axes


@dataclass(frozen=True, eq=False)
class Slice:
    """A square of ``width_mm`` in a world plane; the subject's left is on the left."""

    plane: str
    centre_mm: Array
    width_mm: float = 64.0

    @cached_property
    def _points_mm(self) -> Array:
        across, up, _ = PLANE_AXES[self.plane]
        offsets = np.linspace(-0.5, 0.5, _PIXELS) * self.width_mm
        points = np.tile(np.asarray(self.centre_mm, float), (_PIXELS, _PIXELS, 1))
        points[..., across] += offsets[None, :]
        points[..., up] += offsets[:, None]
        return points

    def values(self, image: Image, order: int = 1, fill: float = np.nan) -> Array:
        return sample(image, self._points_mm, order, fill)

    def show(self, axes: Axes, image: Image, title: str = "", **imshow: Any) -> AxesImage:
        """Draw an image, by default grey between the slice's 1st and 99th percentile."""
        values = self.values(image)
        low, high = display_range(values, 1)
        style: dict[str, Any] = {"cmap": "gray", "vmin": low, "vmax": high} | imshow
        drawn = axes.imshow(values, origin="lower", **style)
        set_title(axes, title)
        mark_directions(axes, self.plane)
        return drawn

    def outline(self, axes: Axes, mask: Image, colour: str, width: float = 1.0) -> None:
        inside = self.values(mask.with_data(_as_numbers(mask.data)), fill=0)
        if inside.min() < 0.5 < inside.max():
            axes.contour(inside, [0.5], colors=[colour], linewidths=width)

    def outline_regions(self, axes: Axes, regions: Mapping[str, Array], affine: Array) -> None:
        for name, voxels in regions.items():
            self.outline(axes, Image(voxels, affine), region_colour(name), 0.8)
