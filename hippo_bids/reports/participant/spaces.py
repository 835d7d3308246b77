"""A participant in a template's space."""

from __future__ import annotations

from collections.abc import Mapping

from matplotlib.figure import Figure

from hippo_bids.core.image import Image, centroid_mm
from hippo_bids.core.regions import WHOLE
from hippo_bids.reports.slices import Slice, panel_figure, region_colour

_PLANES = ("sagittal", "coronal")


def template_figure(template: Image, aligned: Image, masks: Mapping[str, Image]) -> Figure:
    """The warped scan above the template, both with the participant's hippocampi outlined."""
    figure, axes = panel_figure(2, len(_PLANES) * len(masks))
    columns = iter(axes.T)
    for hemi, mask in masks.items():
        centre_mm = centroid_mm(mask)
        for plane in _PLANES:
            view = Slice(plane, centre_mm)
            rows = (("participant", aligned), ("template", template))
            for panel, (name, image) in zip(next(columns), rows, strict=True):
                view.show(panel, image, f"{hemi}, {name}")
                view.outline(panel, mask, region_colour(WHOLE))
    return figure
