"""Figures of the vessels stage."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import to_rgba
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from scipy import ndimage

from hippo_bids.core.image import Array, Image, centroid_mm
from hippo_bids.core.regions import WHOLE, Segmentation
from hippo_bids.reports.slices import Slice, panel_figure, plain, region_colour

_VESSEL_COLOURS = {"micro-vessels": "#00e676", "veins": "#1e50ff", "arteries": "#ff1744"}
# The axis that is projected, and the letters for left, right and top.
_VIEWS = {"axial": (2, "LRA"), "sagittal": (0, "PAS")}
_MARGIN_MM = 1.5
_MOST_LEGEND_REGIONS = 12


@dataclass(frozen=True, eq=False)
class Projections:
    """Arrays on the grid of ``swi``, in RAS order; a vessel mask may be None."""

    swi: Image
    inside: Array
    labels: Array
    names: Mapping[int, str]
    vessels: Mapping[str, Array | None]

    def regions(self) -> dict[str, Array]:
        regions = {
            name: np.isin(self.labels, [i for i, other in self.names.items() if other == name])
            for name in dict.fromkeys(self.names.values())
        }
        return {name: mask for name, mask in regions.items() if mask.any()} or {WHOLE: self.inside}


def _outline_regions(axes: Axes, regions: Mapping[str, Array], axis: int, pixel_mm: Array) -> None:
    depths = np.array([mask.sum(axis=axis).T for mask in regions.values()], float)
    depths = ndimage.gaussian_filter(depths, (0, *(0.6 / pixel_mm[::-1])))
    for index, name in enumerate(regions):
        lead = depths[index] - np.delete(depths, index, axis=0).max(axis=0, initial=0.5)
        if lead.min() < 0 < lead.max():
            axes.contour(lead, [0], colors=[region_colour(name)], linewidths=0.8)


def draw_projections(content: Projections) -> Figure:
    """Minimum-intensity projections, plain and with the vessels over the regions' outlines."""
    voxel_mm, regions = content.swi.grid.voxel_size_mm, content.regions()
    near = ndimage.maximum_filter(
        content.inside, 2 * np.rint(_MARGIN_MM / voxel_mm).astype(int) + 1
    )
    known = np.isfinite(content.swi.data)
    level = np.median(content.swi.data[known])
    masks = {name: mask for name, mask in content.vessels.items() if mask is not None}
    figure, panels = panel_figure(1, 4, panel_inches=3.0)
    figure.subplots_adjust(bottom=0.1, top=0.92)
    for pair, (view, (axis, letters)) in zip(panels.reshape(2, 2), _VIEWS.items(), strict=True):
        pixel_mm = np.delete(voxel_mm, axis)
        style = {"origin": "lower", "aspect": pixel_mm[1] / pixel_mm[0], "interpolation": "nearest"}
        darkest = np.where(near & known, content.swi.data, np.inf).min(axis=axis).T
        for axes in pair:
            axes.imshow(np.ma.masked_invalid(darkest), "gray", vmin=0, vmax=1.1 * level, **style)
            axes.set_title(view, fontsize=9, pad=2)
            for letter, place in zip(letters, ((0.04, 0.5), (0.96, 0.5), (0.5, 0.95)), strict=True):
                axes.text(*place, letter, c="cyan", ha="center", transform=axes.transAxes)
        _outline_regions(pair[1], regions, axis, pixel_mm)
        overlay = np.zeros((*darkest.shape, 4))
        for name, mask in masks.items():
            overlay[(mask & near).any(axis=axis).T] = to_rgba(_VESSEL_COLOURS[name], 0.85)
        pair[1].imshow(overlay, zorder=3, **style)
    handles = [Patch(color=_VESSEL_COLOURS[name], label=name) for name in masks]
    lines = [Line2D([], [], color=region_colour(name), label=plain(name)) for name in regions]
    shown = [*handles, *(lines if len(lines) <= _MOST_LEGEND_REGIONS else [])]
    figure.legend(
        handles=shown,
        loc="lower center",
        ncols=len(shown),
        fontsize=8,
        frameon=False,
        handlelength=1.2,
        columnspacing=1.0,
        borderaxespad=0,
    )
    return figure


def draw_maps(
    segmentation: Segmentation, reference: Image, short_echo: Image, maps: Mapping[str, Image]
) -> Figure:
    """The outlines on the reference and the gradient echo, beside the quantitative maps."""
    images = {"reference": reference, "short echo": short_echo, **maps}
    figure, panels = panel_figure(2, len(images))
    for row, plane in zip(panels, ("coronal", "sagittal"), strict=True):
        view = Slice(plane, centroid_mm(segmentation.extent), 36 if plane == "coronal" else 54)
        for axes, (title, image) in zip(row, images.items(), strict=True):
            drawn = view.show(axes, image, title)
            if title in maps:
                low, high = drawn.get_clim()
                axes.set_title(f"{title}: {low:.2g} to {high:.2g}", fontsize=9, pad=2, y=1.0)
            view.outline(axes, segmentation.mask, region_colour(WHOLE), 0.8)
    return figure
