"""The layers on a high-resolution scan, in sections across the hippocampus' long axis."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from hippo_bids.core.image import Array, Image, voxel_centres_mm
from hippo_bids.core.regions import WHOLE, Segmentation
from hippo_bids.imaging.resample import sample
from hippo_bids.reports.slices import (
    display_range,
    mark_directions,
    panel_figure,
    region_colour,
    set_title,
)

_SECTIONS = {"head": 0.85, "head and uncus": 0.65, "body": 0.35, "tail": 0.08}
_PIXELS = 200
_UNSEEN_COLOUR = "#5a2a2a"


@dataclass(frozen=True, eq=False)
class Section:
    """A square through ``centre_mm``; the rows of ``axes`` run across it, up it and through it."""

    name: str
    plane: str
    centre_mm: Array
    axes: Array
    width_mm: float

    def place(self, points_mm: Array) -> Array:
        return (points_mm - self.centre_mm) @ self.axes.T

    @cached_property
    def _steps_mm(self) -> Array:
        return np.linspace(-0.5, 0.5, _PIXELS) * self.width_mm

    @cached_property
    def _points_mm(self) -> Array:
        return self.centre_mm + np.stack(np.meshgrid(*[self._steps_mm] * 2), -1) @ self.axes[:2]

    def show(self, panel: Axes, scan: Image, window: tuple[float, float], title: str = "") -> None:
        """What the scan does not reach shows the panel's own colour."""
        values, half = sample(scan, self._points_mm), self.width_mm / 2
        low, high = window
        panel.set_facecolor(_UNSEEN_COLOUR)
        panel.imshow(
            values, "gray", vmin=low, vmax=high, origin="lower", extent=(-half, half, -half, half)
        )
        set_title(panel, title)
        mark_directions(panel, self.plane)

    def outline(self, panel: Axes, mask: Image, colour: str) -> None:
        inside = sample(mask.with_data(mask.data.view(np.uint8)), self._points_mm, fill=0)
        if inside.max() > 0.5:
            panel.contour(*[self._steps_mm] * 2, inside, [0.5], colors=[colour], linewidths=0.7)


def grey_window(scan: Image, points_mm: Array) -> tuple[float, float]:
    """A display range about the hippocampus' own intensities, in which its layers stand out."""
    low, high = display_range(sample(scan, points_mm), 3)
    return low - 0.5 * (high - low), high + 0.5 * (high - low)


def cross_sections(points_mm: Array) -> list[Section]:
    """One along the points' long axis, and four across it from anterior to posterior."""
    along = np.linalg.eigh(np.cov(points_mm[:, 1:].T))[1][:, -1]
    y, z = along * np.sign(along[0] or 1)
    right, forward, up = np.array([[1, 0, 0], [0, y, z], [0, -z, y]])
    depths_mm = points_mm @ forward
    length_mm = max(float(np.ptp(depths_mm)), 10.0)
    centres_mm = {
        name: points_mm[np.abs(depths_mm - depth_mm) < 0.5].mean(axis=0)
        for name, depth_mm in zip(
            _SECTIONS,
            np.quantile(depths_mm, list(_SECTIONS.values()), method="nearest"),
            strict=True,
        )
    }
    sagittal = np.array([forward, up, right])
    return [
        Section(
            "long axis",
            "sagittal",
            centres_mm["body"] + 0.1 * length_mm * forward,
            sagittal,
            1.3 * length_mm,
        ),
        *(
            Section(name, "coronal", centre_mm, np.array([right, up, forward]), 0.7 * length_mm)
            for name, centre_mm in centres_mm.items()
        ),
    ]


def layers_figure(scan: Image, segmentation: Segmentation) -> Figure:
    """The scan above, and the subfields on it below."""
    regions = {
        name: segmentation.labels.with_data(voxels)
        for name, voxels in segmentation.regions().items()
        if name != WHOLE and name in segmentation.names.values()
    }
    points_mm = voxel_centres_mm(segmentation.labels)[::7]
    sections, window = cross_sections(points_mm), grey_window(scan, points_mm)
    figure, axes = panel_figure(2, len(sections))
    for (above, below), section in zip(axes.T, sections, strict=True):
        section.show(above, scan, window, section.name)
        section.show(below, scan, window)
        for name, mask in regions.items():
            section.outline(below, mask, region_colour(name))
    lines = [Line2D([], [], color=region_colour(name)) for name in regions]
    figure.legend(
        lines, list(regions), loc="center", ncols=len(lines), frameon=False, borderpad=0, fontsize=8
    ).set_bbox_to_anchor((0.5, 0.478))
    return figure
