"""Correction and super-resolution of diffusion series."""

from hippo_bids.diffusion.kernels.denoising import denoise
from hippo_bids.diffusion.kernels.super_resolution import super_resolve
from hippo_bids.diffusion.kernels.unringing import unring

__all__ = ["denoise", "super_resolve", "unring"]
