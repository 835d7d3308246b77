"""Preprocessing and super-resolution of diffusion series around the hippocampi."""

from hippo_bids.diffusion.confounds import Confounds
from hippo_bids.diffusion.kernels.denoising import denoise
from hippo_bids.diffusion.kernels.super_resolution import super_resolve
from hippo_bids.diffusion.kernels.unringing import unring
from hippo_bids.diffusion.pipeline import CorrectedDwi, correct_dwi

__all__ = ["Confounds", "CorrectedDwi", "correct_dwi", "denoise", "super_resolve", "unring"]
