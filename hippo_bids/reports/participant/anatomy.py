"""Figures of the segmentation and of the alignment of structural scans."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from hippo_bids.core.image import Image, centroid_mm, voxel_centres_mm
from hippo_bids.core.regions import WHOLE, Segmentation
from hippo_bids.reports.slices import PLANES, Slice, panel_figure, plain, region_colour

_CORONAL_QUANTILES = (0.85, 0.6, 0.35, 0.1)
_LEGEND_ENTRIES = 12


def overview_figure(
    reference: Image, segmentations: Mapping[str, Segmentation], brain_mask: Image | None
) -> Figure:
    """The whole head, cut through the hippocampi."""
    centres_mm = {hemi: centroid_mm(side.mask) for hemi, side in segmentations.items()}
    middle_mm = np.mean(list(centres_mm.values()), axis=0)
    width_mm = float(np.clip(np.ptp(reference.grid.corners_mm(), axis=0).max(), 30, 220))
    cuts = {f"sagittal, {h}": Slice("sagittal", mm, width_mm) for h, mm in centres_mm.items()}
    cuts |= {plane: Slice(plane, middle_mm, width_mm) for plane in PLANES[1:]}
    figure, axes = panel_figure(1, len(cuts), 2.75)
    for panel, (title, cut) in zip(axes.flat, cuts.items(), strict=True):
        cut.show(panel, reference, title)
        if brain_mask is not None:
            cut.outline(panel, brain_mask, "#66c2a5", 0.7)
        for side in segmentations.values():
            cut.outline(panel, side.mask, region_colour(WHOLE))
    return figure


def _cuts(segmentation: Segmentation) -> list[Slice]:
    """One sagittal slice, and coronal ones from head to tail."""
    points_mm = voxel_centres_mm(segmentation.mask)
    extent_mm = max(float(np.ptp(points_mm, axis=0).max()), 10.0)
    cuts = [Slice("sagittal", points_mm.mean(axis=0), 1.5 * extent_mm)]
    for y_mm in np.quantile(points_mm[:, 1], _CORONAL_QUANTILES, method="nearest"):
        centre_mm = points_mm[np.abs(points_mm[:, 1] - y_mm) < 0.6].mean(axis=0)
        cuts.append(Slice("coronal", centre_mm, extent_mm))
    return cuts


def labels_figure(reference: Image, segmentation: Segmentation) -> Figure:
    """The whole hippocampus above and, if it has any, its regions below."""
    regions = {
        name: voxels
        for name, voxels in segmentation.regions().items()
        if name in segmentation.names.values() or (not segmentation.names and name != WHOLE)
    }
    cuts = _cuts(segmentation)
    figure, axes = panel_figure(2 if regions else 1, len(cuts))
    for column, cut in zip(axes.T, cuts, strict=True):
        cut.show(column[0], reference, cut.plane)
        cut.outline(column[0], segmentation.mask, region_colour(WHOLE))
        if regions:
            cut.show(column[1], reference)
            cut.outline_regions(column[1], regions, segmentation.mask.affine)
    if 0 < len(regions) <= _LEGEND_ENTRIES:
        lines = [Line2D([], [], color=region_colour(name)) for name in regions]
        names = [plain(name) for name in regions]
        figure.legend(
            lines, names, loc="center", ncols=len(lines), frameon=False, borderpad=0, fontsize=8
        ).set_bbox_to_anchor((0.5, 0.478))
    return figure


def alignment_figure(
    reference: Image, other: Image, name: str, segmentations: Mapping[str, Segmentation]
) -> Figure:
    """The reference above another scan, with the same outlines on both."""
    cuts = [
        (side, Slice(plane, centroid_mm(side.mask)))
        for side in segmentations.values()
        for plane in PLANES[:2]
    ]
    figure, axes = panel_figure(2, len(cuts))
    for row, title, image in zip(axes, ("T1w", name), (reference, other), strict=True):
        for panel, (side, cut) in zip(row, cuts, strict=True):
            cut.show(panel, image, f"{title}, {side.hemi}")
            cut.outline(panel, side.mask, region_colour(WHOLE), 0.7)
    return figure
