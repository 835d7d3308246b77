"""A BIDS App for MRI of the hippocampus."""

__version__ = "0.1.0"
