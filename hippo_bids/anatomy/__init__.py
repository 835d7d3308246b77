"""Locating and segmenting the hippocampi in a raw structural scan."""

from hippo_bids.anatomy.layer_quality import LayerQuality
from hippo_bids.anatomy.layers import FineScan
from hippo_bids.anatomy.quality import Quality
from hippo_bids.anatomy.segment import Hippocampus
from hippo_bids.anatomy.segmenters import segment_hippocampi

__all__ = ["FineScan", "Hippocampus", "LayerQuality", "Quality", "segment_hippocampi"]
