"""Gaussian filters, and the local contrast by which images are registered."""

from __future__ import annotations

from collections.abc import Sequence
from functools import lru_cache

import numpy as np
from scipy import ndimage

from hippo_bids.core.image import Array, Grid, Image

_SD_PER_MAD = 1.4826


def robust_sd(values: Array) -> float:
    return float(_SD_PER_MAD * np.median(np.abs(values - np.median(values))))


def along_axes(matrices: Sequence[Array | None], volume: Array) -> Array:
    """Multiply each axis of a 3D array by its matrix (new size, old size), unless that is None."""
    first, second, third = matrices
    if first is not None:
        volume = (first @ volume.reshape(len(volume), -1)).reshape(-1, *volume.shape[1:])
    if second is not None:
        volume = second @ volume
    if third is not None:
        volume = (volume.reshape(-1, volume.shape[2]) @ third.T).reshape(*volume.shape[:2], -1)
    return volume


@lru_cache(maxsize=128)
def gaussian_matrix(size: int, sigma_voxels: float, mode: str, truncate: float) -> Array:
    identity = np.eye(size, dtype=np.float32)
    if sigma_voxels < 1e-15:
        return identity
    return ndimage.gaussian_filter1d(identity, sigma_voxels, 0, mode=mode, truncate=truncate)


def gaussian(
    volume: Array, sigma_voxels: float | Array, mode: str = "reflect", truncate: float = 4.0
) -> Array:
    """SciPy's Gaussian filter of a finite 3D array, as float32, by quicker matrix products."""
    sigmas = np.broadcast_to(sigma_voxels, 3).tolist()
    matrices = [
        gaussian_matrix(size, sigma, mode, truncate)
        for size, sigma in zip(volume.shape, sigmas, strict=True)
    ]
    return along_axes(matrices, np.ascontiguousarray(volume, dtype=np.float32))


def detail(image: Image, sigma_mm: float) -> Image:
    """The image relative to its surroundings, from −1 to 1: free of shading, and of outliers."""
    known = np.isfinite(image.data)
    values = np.where(known, image.data, 0).astype(np.float32)
    around = local_mean(values, known, image.grid, sigma_mm)
    floor = 0.3 * np.abs(values).mean() + 1e-30
    return image.with_data(known * (values - around) / (np.abs(values) + np.abs(around) + floor))


def local_mean(values: Array, weight: Array, grid: Grid, sigma_mm: float) -> Array:
    """A wide weighted Gaussian mean, which reaches into the voxels that have no weight."""
    sigma = sigma_mm / grid.voxel_size_mm
    weight = weight.astype(np.float32)
    overall = np.sum(values * weight) / max(weight.sum(), 1e-9)
    total = gaussian(values * weight, sigma, "constant")
    return (total + 1e-4 * overall) / (gaussian(weight, sigma, "constant") + 1e-4)


def local_contrast(image: Image) -> Image:
    """Departure from the neighbourhood's mean, in units of the neighbourhood's spread."""
    smooth = ndimage.gaussian_filter(image.data, 0.5)
    mean = ndimage.gaussian_filter(smooth, 2, truncate=2.5)
    detail = smooth - mean
    variance = ndimage.gaussian_filter(detail**2, 2, truncate=2.5)
    # Without a floor, the noise of air and of MP2RAGE backgrounds would count as structure.
    floor = (0.04 * mean) ** 2 + (0.01 * np.percentile(smooth, 99)) ** 2 + 1e-20
    return image.with_data(detail / np.sqrt(variance + floor))
