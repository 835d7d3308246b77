"""Registration to a template around the hippocampi, and resampling of labels and maps into it."""

from hippo_bids.spaces.carry import carry_labels, carry_map
from hippo_bids.spaces.registration import Registration, register_to_template
from hippo_bids.spaces.warp import Warp

__all__ = ["Registration", "Warp", "carry_labels", "carry_map", "register_to_template"]
