"""Known changes and faults for real scans, written without any of the product's image code."""

from __future__ import annotations

import numpy as np
from scipy import fft, ndimage


def flattened(data: np.ndarray) -> np.ndarray:
    """Contrast compressed and the background cleared, as some normalisations leave a scan."""
    return np.sqrt(data * (data > 0.1 * np.percentile(data, 99)))


def defaced(data: np.ndarray, affine: np.ndarray, hippocampi_mm: np.ndarray) -> np.ndarray:
    """Blank in front of a slanted plane that passes below the frontal lobes."""
    i, j, k = np.ogrid[tuple(slice(size) for size in data.shape)]
    y, z = (
        affine[n, 0] * i + affine[n, 1] * j + affine[n, 2] * k + affine[n, 3] - hippocampi_mm[n]
        for n in (1, 2)
    )
    return data * (y - z < 100)


def moved_while_scanned(
    data: np.ndarray, sd_voxels: float, axis: int = 1, seed: int = 0
) -> np.ndarray:
    """The head lies elsewhere for each of 24 blocks of k-space lines."""
    frequencies = np.ix_(*(fft.fftfreq(size).astype(np.float32) for size in data.shape))
    blocks = np.round(frequencies[axis] * 24).astype(int)
    shifts = np.random.default_rng(seed).normal(0, sd_voxels, (3, 25)).astype(np.float32)
    phase = sum(
        k * (shift - shift[0])[blocks] for k, shift in zip(frequencies, shifts, strict=True)
    )
    return np.abs(fft.ifftn(fft.fftn(data) * np.exp(-2j * np.pi * phase)))


def shrunk(data: np.ndarray, mask: np.ndarray, share: float) -> tuple[np.ndarray, float]:
    """The scan warped so that ``mask`` loses about ``share`` of its volume, and what it truly lost.

    Each coronal section contracts about its own centre; the warp fades within about 12 mm, so the
    rest of the head keeps its size. Arrays are in RAS order, with voxels of about 1 mm.
    """
    (box,) = ndimage.find_objects(mask.astype(np.uint8))
    window = tuple(slice(max(axis.start - 20, 0), axis.stop + 20) for axis in box)
    inside = mask[window].astype(float)
    voxels = np.indices(inside.shape).astype(float)
    reach = np.exp(-0.5 * (np.maximum(ndimage.distance_transform_edt(inside == 0) - 1, 0) / 5) ** 2)
    area = ndimage.gaussian_filter1d(inside.sum((0, 2)), 3, truncate=12)
    for axis in (0, 2):
        centre = (
            ndimage.gaussian_filter1d((inside * voxels[axis]).sum((0, 2)), 3, truncate=12) / area
        )
        voxels[axis] += ((1 - share) ** -0.5 - 1) * reach * (voxels[axis] - centre[:, None])
    warped = data.copy()
    warped[window] = ndimage.map_coordinates(data[window], voxels, order=3, mode="nearest")
    return warped, 1 - ndimage.map_coordinates(inside, voxels, order=1).sum() / inside.sum()
