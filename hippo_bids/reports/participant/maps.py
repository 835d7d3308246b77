"""Scalar maps on slices through each hippocampus."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.figure import Figure

from hippo_bids.core.image import Image, centroid_mm, voxel_centres_mm
from hippo_bids.core.maps import ScalarMap
from hippo_bids.core.regions import Segmentation
from hippo_bids.reports.slices import Slice, display_range, panel_figure, shortened

_FULL_COLOUR_FA = 0.5


def map_figure(
    maps: Mapping[str, Mapping[str, Image]], units: Mapping[str, str], masks: Mapping[str, Image]
) -> Figure:
    """A row for each side of ``maps`` and a column for each name in ``units``, on one scale.

    A map of three volumes is drawn as red, green and blue.
    """
    figure, axes = panel_figure(len(maps), len(units))
    for row, (hemi, images) in zip(axes, maps.items(), strict=True):
        mask = masks[hemi]
        extent_mm = np.ptp(voxel_centres_mm(mask), axis=0)
        view = Slice("sagittal", centroid_mm(mask), float(extent_mm[1:].max()) + 12)
        for panel, (name, unit) in zip(row, units.items(), strict=True):
            image = images[name]
            if image.data.ndim == 4:
                channels = [image.with_data(image.data[..., axis]) for axis in range(3)]
                colours = np.stack([view.values(channel) for channel in channels], axis=-1)
                drawn = view.show(panel, channels[0], f"{hemi} {name}: 0 to {_FULL_COLOUR_FA}")
                drawn.set_data(np.clip(np.nan_to_num(colours) / _FULL_COLOUR_FA, 0, 1))
            else:
                low, high = display_range(
                    np.concatenate([s[name].data.ravel() for s in maps.values()])
                )
                scale, unit = (1e3, "µm²/ms") if unit == "mm^2/s" else (1.0, unit)
                title = f"{hemi} {name}: {low * scale:.2g} to {high * scale:.2g}"
                title += "" if unit == "1" else f" {unit}"
                view.show(panel, image, title, cmap="viridis", vmin=low, vmax=high)
            view.outline(panel, mask, "white", 0.7)
    return figure


def overlay_figure(
    reference: Image, segmentations: Mapping[str, Segmentation], sides: Sequence[ScalarMap]
) -> Figure:
    """A row for each side: the reference and the map beside it, in two planes and on one scale."""
    figure, axes = panel_figure(len(sides), 4)
    low, high = display_range(np.concatenate([side.image.data.ravel() for side in sides]))
    for row, side in zip(axes, sides, strict=True):
        mask = segmentations[side.hemi].extent
        width_mm = float(np.ptp(voxel_centres_mm(mask), axis=0).max()) + 16
        title = shortened(f"{low:.3g} to {high:.3g} {'' if side.unit == '1' else side.unit}", 32)
        for panels, plane in zip(row.reshape(2, 2), ("sagittal", "coronal"), strict=True):
            view = Slice(plane, centroid_mm(mask), width_mm)
            view.show(panels[0], reference, f"{side.hemi} reference")
            view.show(panels[1], side.image, title, cmap="viridis", vmin=low, vmax=high)
            for panel in panels:
                view.outline(panel, mask, "white", 0.7)
    return figure
