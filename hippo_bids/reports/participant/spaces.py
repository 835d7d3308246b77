"""A participant in a template's space."""

from __future__ import annotations

from collections.abc import Mapping

from hippo_bids.core.image import Image
from hippo_bids.reports.picture import Picture, flicker
from hippo_bids.reports.slices import PLANES
from hippo_bids.reports.tiles import cuts_through, in_turn


def template_figure(template: Image, aligned: Image, masks: Mapping[str, Image]) -> Picture:
    """The warped scan and the template in turn, both with the participant's hippocampi outlined."""
    cuts = cuts_through(masks, PLANES[:2], 276, 14)
    return flicker(in_turn(cuts, {"participant": aligned, "template": template}))
