"""Figures of the diffusion corrections. All images are in the reference's world."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy import ndimage
from skimage import feature

from hippo_bids.core.image import Array, Image, centroid_mm
from hippo_bids.core.products import Anatomy, DiffusionBox
from hippo_bids.core.regions import WHOLE
from hippo_bids.reports.slices import PLANES, Slice, panel_figure, region_colour


def _edges(view: Slice, reference: Image) -> Array:
    """The reference's strongest edges as a red, otherwise transparent picture."""
    values = np.nan_to_num(view.values(reference))
    values = np.minimum(values / (np.percentile(values, 98) or 1.0), 1.2)
    edges = feature.canny(values, 1.5, 0.75, 0.88, use_quantiles=True)
    edges &= ndimage.gaussian_gradient_magnitude(values, 1.5) > 1e-3
    return edges[..., None] * np.array([1.0, 0.15, 0.1, 0.75])


def _overlay(axes: Axes, view: Slice, image: Image, title: str, edges: Array, mask: Image) -> None:
    view.show(axes, image, title)
    axes.imshow(edges, origin="lower")
    view.outline(axes, mask, region_colour(WHOLE))


def _width_mm(b0: Image) -> float:
    return min(110.0, float(np.max(b0.grid.voxel_size_mm * b0.grid.shape)))


def coregistration_figure(b0: Image, anatomy: Anatomy) -> Figure:
    figure, axes = panel_figure(len(anatomy.segmentations), len(PLANES), 3.2)
    for row, (hemi, segmentation) in zip(axes, anatomy.segmentations.items(), strict=True):
        for panel, plane in zip(row, PLANES, strict=True):
            view = Slice(plane, centroid_mm(segmentation.mask), _width_mm(b0))
            edges = _edges(view, anatomy.reference)
            _overlay(panel, view, b0, f"{hemi}, {plane}", edges, segmentation.mask)
    return figure


def distortion_figure(
    before: Sequence[Image], after: Sequence[Image], displacement_mm: Image, anatomy: Anatomy
) -> Figure:
    """``before`` and ``after`` hold the b=0 image, and that of the other polarity if any."""
    names = ("b=0", "reverse b=0")[: len(before)]
    titles = [f"{name} {when}" for when in ("before", "after") for name in names]
    masks = [segmentation.mask for segmentation in anatomy.segmentations.values()]
    centre = np.mean([centroid_mm(mask) for mask in masks], axis=0)
    width_mm = 1.6 * _width_mm(before[0])
    views = [Slice("axial", centre, width_mm), Slice("sagittal", centroid_mm(masks[0]), width_mm)]
    figure, axes = panel_figure(len(views), len(titles) + 1, 2.4)
    for row, view in zip(axes, views, strict=True):
        edges = _edges(view, anatomy.reference)
        for panel, image, title in zip(row, [*before, *after], titles, strict=False):
            _overlay(panel, view, image, title, edges, masks[0])
        limit = max(1.0, round(np.percentile(np.abs(displacement_mm.data), 99)))
        title = f"displacement, ±{limit:g} mm"
        view.show(row[-1], displacement_mm, title, cmap="RdBu_r", vmin=-limit, vmax=limit)
    return figure


def motion_figure(
    translations_mm: Array, rotations_rad: Array, framewise_mm: Array, bvals: Array, dropouts: Array
) -> Figure:
    figure = Figure(figsize=(9.6, 4.6))
    axes = figure.subplots(4, 1, sharex=True, height_ratios=[2, 2, 2, 1])
    figure.subplots_adjust(0.08, 0.1, 0.98, 0.98, hspace=0.12)
    curves = (translations_mm, np.degrees(rotations_rad), framewise_mm, bvals)
    labels = ("shift (mm)", "rotation (°)", "FD (mm)", "b")
    for panel, values, label in zip(axes, curves, labels, strict=True):
        panel.plot(values, linewidth=0.9)
        panel.set_ylabel(label)
    axes[0].legend(["x", "y", "z"], ncols=3, loc="upper left", frameon=False)
    spoilt = np.flatnonzero(dropouts)
    axes[2].scatter(spoilt, np.zeros(len(spoilt)), 12 * dropouts[spoilt], "red", "^")
    axes[3].set_xlabel("volume")
    return figure


def box_figure(boxes: Sequence[DiffusionBox], anatomy: Anatomy) -> Figure:
    figure, axes = panel_figure(len(boxes), 4, 2.4)
    for row, box in zip(axes, boxes, strict=True):
        mask, data = anatomy.segmentations[box.hemi].mask, box.image.data
        extent_mm = box.image.grid.voxel_size_mm * box.image.grid.shape
        view = Slice("sagittal", centroid_mm(mask), float(extent_mm.max()))
        shell = max(box.gradients.shells(), key=lambda shell: shell.bval)
        images = {
            "reference": anatomy.reference,
            f"b={box.gradients.bvals.min():.0f}": box.image.with_data(
                data[..., box.gradients.bvals.argmin()]
            ),
            f"b={shell.bval:.0f}": box.image.with_data(data[..., shell.volumes[0]]),
            f"mean b={shell.bval:.0f}": box.image.with_data(data[..., shell.volumes].mean(axis=3)),
        }
        for panel, (title, image) in zip(row, images.items(), strict=True):
            view.show(panel, image, f"{box.hemi}, {title}")
            view.outline(panel, mask, region_colour(WHOLE), 0.7)
    return figure
