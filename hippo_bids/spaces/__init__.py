"""Carrying labels and maps round the hippocampi into a template's space."""

from hippo_bids.spaces.carry import carry_labels, carry_map
from hippo_bids.spaces.registration import register_to_template
from hippo_bids.spaces.warp import Warp

__all__ = ["Warp", "carry_labels", "carry_map", "register_to_template"]
