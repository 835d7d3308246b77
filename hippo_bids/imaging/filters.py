"""Gaussian filters, and the local contrast by which images are registered."""

from __future__ import annotations

import numpy as np
from scipy import ndimage

from hippo_bids.core.image import Array, Grid, Image

_SD_PER_MAD = 1.4826


def robust_sd(values: Array) -> float:
    return float(_SD_PER_MAD * np.median(np.abs(values - np.median(values))))


def along_axes(matrices: list[Array], volume: Array) -> Array:
    """Multiply each axis of a 3D array by its matrix (new size, old size)."""
    first, second, third = matrices
    volume = (first @ volume.reshape(len(volume), -1)).reshape(-1, *volume.shape[1:])
    return second @ volume @ third.T


def detail(image: Image, sigma_mm: float) -> Image:
    """The image relative to its surroundings, from −1 to 1: free of shading, and of outliers."""
    known = np.isfinite(image.data)
    values = np.where(known, image.data, 0).astype(np.float32)
    around = local_mean(values, known, image.grid, sigma_mm)
    floor = 0.3 * np.abs(values).mean() + 1e-30
    return image.with_data(known * (values - around) / (np.abs(values) + np.abs(around) + floor))


def local_mean(values: Array, weight: Array, grid: Grid, sigma_mm: float) -> Array:
    """A wide weighted Gaussian mean, which reaches into the voxels that have no weight."""
    matrices = [
        ndimage.gaussian_filter1d(np.eye(size, dtype="f4"), sigma_mm / voxel_mm, mode="constant")
        for size, voxel_mm in zip(grid.shape, grid.voxel_size_mm, strict=True)
    ]
    weight = weight.astype(np.float32)
    overall = np.sum(values * weight) / max(weight.sum(), 1e-9)
    total = along_axes(matrices, (values * weight).astype(np.float32))
    return (total + 1e-4 * overall) / (along_axes(matrices, weight) + 1e-4)


def local_contrast(image: Image) -> Image:
    """Departure from the neighbourhood's mean, in units of the neighbourhood's spread."""
    smooth = ndimage.gaussian_filter(image.data, 0.5)
    mean = ndimage.gaussian_filter(smooth, 2, truncate=2.5)
    detail = smooth - mean
    variance = ndimage.gaussian_filter(detail**2, 2, truncate=2.5)
    # Without a floor, the noise of air and of MP2RAGE backgrounds would count as structure.
    floor = (0.04 * mean) ** 2 + (0.01 * np.percentile(smooth, 99)) ** 2 + 1e-20
    return image.with_data(detail / np.sqrt(variance + floor))
