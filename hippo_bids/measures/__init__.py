"""Summaries of any map by region, from voxels or from vertices."""

from hippo_bids.measures.regional import summarise_maps

__all__ = ["summarise_maps"]
