"""Figures of the segmentation and of the alignment of structural scans."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from hippo_bids.core.image import Image, centroid_mm, voxel_centres_mm
from hippo_bids.core.regions import WHOLE, Segmentation
from hippo_bids.reports.colours import region_colour
from hippo_bids.reports.picture import Picture, arrange, flicker
from hippo_bids.reports.slices import PLANES, Slice
from hippo_bids.reports.tiles import Cut, cuts_through, flicker_frames

_CORONAL_QUANTILES = (0.85, 0.6, 0.35, 0.1)
_LEGEND_ENTRIES = 12


def overview_figure(
    reference: Image, segmentations: Mapping[str, Segmentation], brain_mask: Image | None
) -> Picture:
    """The whole head, cut through the hippocampi."""
    centres_mm = {hemi: centroid_mm(side.mask) for hemi, side in segmentations.items()}
    middle_mm = np.mean(list(centres_mm.values()), axis=0)
    width_mm = float(np.clip(np.ptp(reference.grid.corners_mm(), axis=0).max(), 30, 220))
    views = {plane: Slice(plane, middle_mm, width_mm) for plane in PLANES[1:]}
    views |= {f"{h} sagittal": Slice("sagittal", mm, width_mm) for h, mm in centres_mm.items()}
    cuts = [Cut(view, 276, name) for name, view in views.items()]
    for cut in cuts:
        if brain_mask is not None:
            cut.outlined(brain_mask, "#66c2a5", 1.0)
        for side in segmentations.values():
            cut.outlined(side.mask)
    return arrange([[cut.tile(reference) for cut in cuts]], glance=1)


def _views(segmentation: Segmentation) -> list[Slice]:
    """One sagittal slice, and coronal ones from head to tail."""
    points_mm = voxel_centres_mm(segmentation.mask)
    extent_mm = max(float(np.ptp(points_mm, axis=0).max()), 10.0)
    views = [Slice("sagittal", points_mm.mean(axis=0), 1.5 * extent_mm)]
    for y_mm in np.quantile(points_mm[:, 1], _CORONAL_QUANTILES, method="nearest"):
        centre_mm = points_mm[np.abs(points_mm[:, 1] - y_mm) < 0.6].mean(axis=0)
        views.append(Slice("coronal", centre_mm, extent_mm))
    return views


def labels_figure(reference: Image, segmentation: Segmentation) -> Picture:
    """The whole hippocampus above and, if it has any, its regions below."""
    regions = {
        name: voxels
        for name, voxels in segmentation.regions().items()
        if name in segmentation.names.values() or (not segmentation.names and name != WHOLE)
    }
    views, mask = _views(segmentation), segmentation.mask
    rows = [[Cut(v, 220, v.plane).outlined(mask, width=1.7).tile(reference) for v in views]]
    if regions:
        cuts = [Cut(view, 220) for view in views]
        for cut in cuts:
            for name, voxels in regions.items():
                cut.outlined(mask.with_data(voxels), region_colour(name))
        rows.append([cut.tile(reference) for cut in cuts])
    legend = {name: region_colour(name) for name in regions if len(regions) <= _LEGEND_ENTRIES}
    return arrange(rows, legend, glance=3)


def alignment_figure(
    reference: Image, other: Image, name: str, segmentations: Mapping[str, Segmentation]
) -> Picture:
    """A flicker between the reference and another scan, with the same outlines on both."""
    masks = {hemi: side.mask for hemi, side in segmentations.items()}
    return flicker(
        flicker_frames(cuts_through(masks, PLANES[:2], 276, 14), {"T1w": reference, name: other})
    )
