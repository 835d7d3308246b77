"""Finding and segmenting the hippocampi in a raw T1w."""

from hippo_bids.anatomy.quality import Quality
from hippo_bids.anatomy.segment import Hippocampus, segment_hippocampi

__all__ = ["Hippocampus", "Quality", "segment_hippocampi"]
