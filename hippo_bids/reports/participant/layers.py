"""The layers on a high-resolution scan, in sections across the hippocampus' long axis."""

from __future__ import annotations

import numpy as np

from hippo_bids.core.image import Array, Image, voxel_centres_mm
from hippo_bids.core.regions import WHOLE, Segmentation
from hippo_bids.imaging.resample import sample
from hippo_bids.reports.colours import Scale, display_range, region_colour
from hippo_bids.reports.picture import Picture, arrange
from hippo_bids.reports.slices import Slice
from hippo_bids.reports.tiles import Cut

_SECTIONS = {"head": 0.85, "head and uncus": 0.65, "body": 0.35, "tail": 0.08}
_SIZE = 220
_UNSEEN_COLOUR = "#5a2a2a"


def layer_scale(scan: Image, points_mm: Array) -> Scale:
    """A grey scale windowed to the hippocampus' intensities, so that its layers stand out."""
    low, high = display_range(sample(scan, points_mm), 3)
    return Scale(low - 0.5 * (high - low), high + 0.5 * (high - low), "gray")


def cross_sections(scan: Image, points_mm: Array) -> list[Cut]:
    """One section along the long axis and four across it, shaded outside the scan's coverage."""
    along = np.linalg.eigh(np.cov(points_mm[:, 1:].T))[1][:, -1]
    y, z = along * np.sign(along[0] or 1)
    axes = np.array([[1, 0, 0], [0, y, z], [0, -z, y]])
    depths_mm = points_mm @ axes[1]
    length_mm, views = max(float(np.ptp(depths_mm)), 10.0), {}
    for name, share in _SECTIONS.items():
        is_near = np.abs(depths_mm - np.quantile(depths_mm, share, method="nearest")) < 0.5
        views[name] = Slice("coronal", points_mm[is_near].mean(axis=0), 0.7 * length_mm, axes)
    centre_mm = views["body"].centre_mm + 0.1 * length_mm * axes[1]
    views = {"long axis": Slice("sagittal", centre_mm, 1.3 * length_mm, axes), **views}
    return [
        Cut(view, _SIZE, name).marked(np.isnan(view.values(scan)), _UNSEEN_COLOUR, 1)
        for name, view in views.items()
    ]


def layers_figure(scan: Image, segmentation: Segmentation) -> Picture:
    """The scan above, and the subfields on it below."""
    points_mm = voxel_centres_mm(segmentation.labels)[::7]
    cuts, scale = cross_sections(scan, points_mm), layer_scale(scan, points_mm)
    plain, legend = [cut.tile(scan, scale=scale) for cut in cuts], {}
    for name, voxels in segmentation.regions().items():
        if name != WHOLE and name in segmentation.names.values():
            legend[name] = region_colour(name)
            for cut in cuts:
                cut.outlined(segmentation.labels.with_data(voxels), legend[name], 1.0)
    return arrange([plain, [cut.tile(scan, scale=scale) for cut in cuts]], legend)
