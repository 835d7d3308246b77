"""Marchenko–Pastur PCA denoising."""

from __future__ import annotations

from itertools import product

import numpy as np
from scipy import ndimage

from hippo_bids.core.image import Array
from hippo_bids.core.threads import ordered_map
from hippo_bids.imaging.rician import mean_magnitude

FEWEST_VOLUMES = 7
_RICIAN_VOLUMES = 64


def patch_size(volume_count: int) -> int:
    """The smallest odd cube, of 5 or more a side, that has as many voxels as there are volumes."""
    return max(5, int(np.ceil(volume_count ** (1 / 3) - 1e-6)) // 2 * 2 + 1)


def denoise(data: Array, threads: int = 1) -> tuple[Array, Array]:
    """The denoised series (x, y, z, volumes) and the standard deviation of its noise (x, y, z).

    In each patch, the principal components whose eigenvalues fit the Marchenko–Pastur law are
    dropped (Veraart et al. 2016, NeuroImage 142:394, with the matrix ratio of Cordero-Grande et
    al. 2019, NeuroImage 200:391). Patches overlap by half and are averaged. Voxels that are zero
    in every volume hold no measurement and are left out.
    """
    if data.ndim != 4 or data.shape[3] < FEWEST_VOLUMES:
        raise ValueError(f"MP-PCA needs a 4D array of at least {FEWEST_VOLUMES} volumes")
    data = np.ascontiguousarray(data, dtype=np.float32)
    measured = np.asarray(data.any(axis=3))
    sizes = np.minimum(patch_size(data.shape[3]), data.shape[:3])
    along_axes = [
        [slice(start, start + size) for start in _starts(length, size)]
        for length, size in zip(data.shape[:3], sizes, strict=True)
    ]
    windows = [w for w in product(*along_axes) if measured[w].sum() >= 2 * FEWEST_VOLUMES]
    x, y, z = (np.hanning(size + 2)[1:-1].astype(np.float32) for size in sizes)
    taper = x[:, None, None] * y[:, None] * z

    def work(window: tuple[slice, ...]) -> tuple[Array, float]:
        patch = np.zeros_like(data[window])
        patch[measured[window]], noise_sd = _low_rank(data[window][measured[window]])
        patch *= taper[..., None]
        return patch, noise_sd

    denoised = np.zeros_like(data)
    noise, weight = np.zeros((2, *measured.shape), np.float32)
    for window, (patch, noise_sd) in zip(windows, ordered_map(work, windows, threads), strict=True):
        denoised[window] += patch
        noise[window] += taper * noise_sd
        weight[window] += taper
    missed = weight == 0
    denoised[missed], weight[missed] = data[missed], 1
    denoised /= weight[..., None]
    return denoised, noise / weight


def _starts(length: int, size: int) -> Array:
    count = int(np.ceil((length - size) / ((size + 1) // 2))) + 1
    return np.linspace(0, length - size, count).round().astype(int)


def _low_rank(matrix: Array) -> tuple[Array, float]:
    transposed = matrix.shape[0] < matrix.shape[1]
    tall = (matrix.T if transposed else matrix).astype(np.float64)
    rows, columns = tall.shape
    eigenvalues, vectors = np.linalg.eigh(tall.T @ tall)
    eigenvalues = np.maximum(eigenvalues, 0)
    # For each possible number of noise components, their mean and their spread both give the
    # variance. The spread gives more once a signal component is among them.
    counts = np.arange(1, columns + 1)
    free_rows = rows - (columns - counts)
    by_mean = np.cumsum(eigenvalues) / counts
    by_spread = (eigenvalues - eigenvalues[0]) / (4 * np.sqrt(counts / free_rows))
    last = np.flatnonzero(by_spread <= by_mean)[-1]
    signal = vectors[:, min(last + 1, columns - 1) :]
    kept = (tall @ signal) @ signal.T
    return (kept.T if transposed else kept), float(np.sqrt(by_mean[last] / free_rows[last]))


def gaussian_noise_sd(denoised: Array, magnitude_noise_sd: Array) -> Array:
    """The noise level σ of the complex signal, which sets the Rician floor.

    Near the floor, the variance of a magnitude is only ξ(SNR) · σ², down to 0.43 σ² (Koay and
    Basser 2006, J Magn Reson 179:317), so MP-PCA's estimate is too low at high b-values.
    """
    snr = np.linspace(0, 12, 241)
    means = mean_magnitude(snr)
    variances = 2 + snr**2 - means**2
    count = denoised.shape[3]
    sample = denoised[..., np.linspace(0, count - 1, min(count, _RICIAN_VOLUMES)).astype(int)]
    measured = sample.any(axis=3).astype(np.float32)
    share = np.maximum(ndimage.uniform_filter(measured, 5), 1e-3)
    noise_sd = magnitude_noise_sd
    for _ in range(4):
        ratios = sample / np.maximum(noise_sd, 1e-20)[..., None]
        shortfall = (1 - np.interp(ratios, means, variances).mean(axis=3)) * measured
        noise_sd = magnitude_noise_sd / np.sqrt(1 - ndimage.uniform_filter(shortfall, 5) / share)
    return noise_sd.astype(np.float32)
