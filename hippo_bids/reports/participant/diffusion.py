"""Figures of the diffusion corrections. All images are in the reference's coordinates."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure
from scipy import ndimage
from skimage import feature

from hippo_bids.core.image import Array, Image, centroid_mm
from hippo_bids.core.products import Anatomy, DiffusionBox
from hippo_bids.reports.colours import Scale
from hippo_bids.reports.picture import Picture, arrange, colour_bar, flicker
from hippo_bids.reports.slices import Slice
from hippo_bids.reports.tiles import Cut, flicker_frames

_TILE_PIXELS = 276


def _edges(view: Slice, reference: Image) -> Array:
    """Where the reference's strongest edges are."""
    values = np.nan_to_num(view.values(reference))
    values = np.minimum(values / (np.percentile(values, 98) or 1.0), 1.2)
    edges = feature.canny(values, 1.5, 0.75, 0.88, use_quantiles=True)
    return edges & (ndimage.gaussian_gradient_magnitude(values, 1.5) > 1e-3)


def head_cuts(b0: Image, anatomy: Anatomy) -> list[Cut]:
    """Slices through the hippocampi, with their outlines and the reference's edges."""
    centres_mm = {hemi: centroid_mm(side.mask) for hemi, side in anatomy.segmentations.items()}
    middle_mm = np.mean(list(centres_mm.values()), axis=0)
    width_mm = min(150.0, float(np.max(b0.grid.voxel_size_mm * b0.grid.shape)))
    views = {plane: Slice(plane, middle_mm, width_mm) for plane in ("axial", "coronal")}
    views |= {f"{h} sagittal": Slice("sagittal", mm, width_mm) for h, mm in centres_mm.items()}
    cuts = [Cut(view, _TILE_PIXELS, name) for name, view in views.items()]
    for cut in cuts:
        cut.marked(_edges(cut.view, anatomy.reference), "#ff261a", 0.8)
        for side in anatomy.segmentations.values():
            cut.outlined(side.mask)
    return cuts


def coregistration_figure(
    before: Image, after: Image, reference: Image, cuts: Sequence[Cut]
) -> Picture:
    """The b=0 image before and after registration, and the reference."""
    return flicker(
        flicker_frames(cuts, {"before": before, "after": after, "reference": reference}), 2, 1
    )


def distortion_figure(
    before: Sequence[Image], after: Sequence[Image], cuts: Sequence[Cut]
) -> Picture:
    """``before`` and ``after`` hold the b=0 image, and that of the other polarity if any."""
    return flicker(
        {
            when: [
                [cut.tile(image, f"{name} {when}") for cut in cuts]
                for name, image in zip(("b=0", "reverse b=0"), images, strict=False)
            ]
            for when, images in (("before", before), ("after", after))
        }
    )


def displacement_figure(displacement_mm: Image, cuts: Sequence[Cut]) -> Picture:
    scale = Scale.symmetric(displacement_mm.data, 1.0)
    tiles = [Cut(c.view, 256, c.name).tile(displacement_mm, scale=scale) for c in cuts]
    return arrange([[*tiles, colour_bar(scale, "mm", 256)]])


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


def box_figure(boxes: Sequence[DiffusionBox], anatomy: Anatomy) -> Picture:
    rows = []
    for box in boxes:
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
        cut = Cut(view, _TILE_PIXELS, box.hemi).outlined(mask, width=1.0)
        rows.append([cut.tile(image, title) for title, image in images.items()])
    return arrange(rows)
