"""Figures of the vessels stage."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import to_rgba
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from scipy import ndimage

from hippo_bids.core.image import Array, Image
from hippo_bids.core.regions import WHOLE, Segmentation
from hippo_bids.reports.colours import Scale, display_range, region_colour
from hippo_bids.reports.picture import Picture, colour_bar, flicker
from hippo_bids.reports.slices import PLANES, mark_directions, panel_figure, plain, set_title
from hippo_bids.reports.tiles import cuts_through

_VESSEL_COLOURS = {"micro-vessels": "#00e676", "veins": "#1e50ff", "arteries": "#ff1744"}
_PROJECTED_AXES = {"sagittal": 0, "coronal": 1, "axial": 2}
_SLABS = (
    ("sagittal", "sagittal", 0.5),
    ("coronal", "coronal, front", 0.7),
    ("coronal", "coronal, back", 0.3),
)
_SLAB_MM = 5.0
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
            axes.contour(lead, [0], colors=[region_colour(name)], linewidths=1.2)


def _slabs(inside: Array, voxel_mm: Array) -> Iterator[tuple[str, str, Array]]:
    """The plane, title and voxels of each view. Thin slabs, since dense vessels hide each other."""
    reach = 2 * np.rint(_MARGIN_MM / voxel_mm).astype(int) + 1
    yield "axial", "axial, whole depth", ndimage.maximum_filter(inside, reach)
    places = np.nonzero(inside if inside.any() else ~inside)
    for plane, title, quantile in _SLABS:
        axis = _PROJECTED_AXES[plane]
        offsets = np.indices(inside.shape, sparse=True)[axis] - np.quantile(places[axis], quantile)
        is_in_slab = np.abs(offsets) <= max(0.5, _SLAB_MM / 2 / voxel_mm[axis])
        yield plane, f"{title}, {_SLAB_MM:g} mm", np.broadcast_to(is_in_slab, inside.shape)


def draw_projections(content: Projections) -> Figure:
    """Minimum-intensity projections, plain and with the vessels over the regions' outlines."""
    voxel_mm, regions = content.swi.grid.voxel_size_mm, content.regions()
    known = np.isfinite(content.swi.data)
    level = np.median(content.swi.data[known])
    masks = {name: mask for name, mask in content.vessels.items() if mask is not None}
    figure, panels = panel_figure(2, 4, panel_inches=2.8)
    figure.subplots_adjust(bottom=0.05, top=0.96, hspace=0.03)
    for pair, (plane, title, slab) in zip(panels.T, _slabs(content.inside, voxel_mm), strict=True):
        axis = _PROJECTED_AXES[plane]
        pixel_mm = np.delete(voxel_mm, axis)
        style = {"origin": "lower", "aspect": pixel_mm[1] / pixel_mm[0], "interpolation": "nearest"}
        darkest = np.where(slab & known, content.swi.data, np.inf).min(axis=axis).T
        for axes in pair:
            axes.imshow(np.ma.masked_invalid(darkest), "gray", vmin=0, vmax=1.2 * level, **style)
        set_title(pair[0], title)
        mark_directions(pair[0], plane)
        _outline_regions(pair[1], {n: mask & slab for n, mask in regions.items()}, axis, pixel_mm)
        overlay = np.zeros((*darkest.shape, 4))
        for name, mask in masks.items():
            overlay[(mask & slab).any(axis=axis).T] = to_rgba(_VESSEL_COLOURS[name], 0.75)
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
) -> Picture:
    """A flicker between the reference and the gradient echo, beside the quantitative maps.

    A map's title ends with its unit in brackets.
    """
    size = 160 if maps else 276
    cuts = cuts_through({segmentation.hemi: segmentation.extent}, PLANES[:2], size, 7)
    quantities = []
    for title, image in maps.items():
        name, _, unit = title.removesuffix(")").partition(" (")
        scale = Scale(*display_range(image.data, 1), "gray")
        quantities += [
            *(cut.tile(image, name, scale) for cut in cuts),
            colour_bar(scale, unit, size),
        ]
    anatomy = {"reference": reference, "short echo": short_echo}
    return flicker(
        {
            name: [[*(cut.tile(image, name) for cut in cuts), *quantities]]
            for name, image in anatomy.items()
        }
    )
