"""Denoising, unringing and super-resolution of plain arrays."""
