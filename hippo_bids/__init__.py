"""A BIDS App for MRI of the hippocampus."""

__version__ = "0.2.0"
