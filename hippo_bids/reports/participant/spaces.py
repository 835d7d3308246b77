"""A participant in a template's space."""

from __future__ import annotations

from collections.abc import Mapping

from hippo_bids.core.image import Image
from hippo_bids.reports.picture import Picture, flicker
from hippo_bids.reports.slices import PLANES
from hippo_bids.reports.tiles import cuts_through, flicker_frames


def template_figure(template: Image, aligned: Image, masks: Mapping[str, Image]) -> Picture:
    """A flicker between the warped scan and the template, with the hippocampi outlined."""
    cuts = cuts_through(masks, PLANES[:2], 276, 14)
    return flicker(flicker_frames(cuts, {"participant": aligned, "template": template}))
