"""Correction and super-resolution of diffusion series."""

from hippo_bids.diffusion.denoising import denoise
from hippo_bids.diffusion.super_resolution import super_resolve
from hippo_bids.diffusion.unringing import unring

__all__ = ["denoise", "super_resolve", "unring"]
