"""Correction and super-resolution of diffusion series."""
