"""Voxels on which to test the diffusion models."""
