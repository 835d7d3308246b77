"""Slices through world space, always drawn in the same orientation."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from hippo_bids.core.image import Array, Image
from hippo_bids.imaging.resample import sample
from hippo_bids.reports.colours import REGION_COLOURS as REGION_COLOURS
from hippo_bids.reports.colours import display_range as display_range
from hippo_bids.reports.colours import region_colour as region_colour
from hippo_bids.reports.words import shortened as shortened

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# World axes across and up the page, and the letters for left, right and top.
PLANE_AXES = {"sagittal": (1, 2, "PAS"), "coronal": (0, 2, "LRS"), "axial": (0, 1, "LRA")}
PLANES = tuple(PLANE_AXES)
_PIXELS = 160


def plain(text: str) -> str:
    """Users' text for a label, which Matplotlib would otherwise read as mathematics."""
    return text.replace("$", r"\$")


def set_title(axes: Axes, title: str) -> None:
    """Set a title at a fixed height, which avoids Matplotlib's slow automatic placement."""
    axes.set_title(plain(title), fontsize=9, pad=2, y=1.0)


def mark_directions(axes: Axes, plane: str) -> None:
    places = ((0.04, 0.5), (0.96, 0.5), (0.5, 0.95))
    for letter, (x, y) in zip(PLANE_AXES[plane][2], places, strict=True):
        axes.text(x, y, letter, color="cyan", ha="center", va="center", transform=axes.transAxes)


def panel_figure(rows: int, columns: int, panel_inches: float = 2.2) -> tuple[Figure, Array]:
    """A figure and its (rows, columns) axes, without pyplot's global state."""
    from matplotlib.figure import Figure  # slow to import, and most pictures do without

    figure = Figure(figsize=(columns * panel_inches, rows * (panel_inches + 0.2)))
    axes = figure.subplots(rows, columns, squeeze=False)
    figure.subplots_adjust(0.01, 0.01, 0.99, 1 - 0.11 / rows, wspace=0.03, hspace=0.13)
    for panel in axes.flat:
        panel.set(xticks=[], yticks=[], facecolor="black")
    return figure, axes


@dataclass(frozen=True, eq=False)
class Slice:
    """A square of ``width_mm`` in a world plane; the subject's left is on the left.

    The rows of ``axes`` replace the world axes, for an oblique slice.
    """

    plane: str
    centre_mm: Array
    width_mm: float = 64.0
    axes: Array = field(default_factory=lambda: np.eye(3))

    @cached_property
    def _points_mm(self) -> Array:
        across, up, _ = PLANE_AXES[self.plane]
        offsets = np.linspace(-0.5, 0.5, _PIXELS) * self.width_mm
        return (
            self.centre_mm + np.stack(np.meshgrid(offsets, offsets), -1) @ self.axes[[across, up]]
        )

    def place(self, points_mm: Array) -> Array:
        """World points (n, 3) as mm across, up and through the slice."""
        across, up, _ = PLANE_AXES[self.plane]
        return (points_mm - self.centre_mm) @ self.axes[[across, up, 3 - across - up]].T

    def values(self, image: Image, order: int = 1, fill: float = np.nan) -> Array:
        return sample(image, self._points_mm, order, fill)

    def fraction_inside(self, mask: Image) -> Array:
        """Sample a mask, keeping fractional values so that the outline has sub-voxel precision."""
        data = mask.data if mask.data.dtype.kind == "f" else mask.data.astype(np.uint8, copy=False)
        return self.values(mask.with_data(data), fill=0)
