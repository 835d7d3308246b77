"""Summaries of any map by region."""

from hippo_bids.measures.regional import summarise_maps

__all__ = ["summarise_maps"]
