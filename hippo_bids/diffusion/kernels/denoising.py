"""Marchenko–Pastur PCA denoising."""

from __future__ import annotations

from itertools import product

import numpy as np
from scipy import ndimage

from hippo_bids.core.image import Array
from hippo_bids.core.threads import ordered_map
from hippo_bids.imaging.filters import along_axes
from hippo_bids.imaging.interpolation import sinc_matrix
from hippo_bids.imaging.resample import filled
from hippo_bids.imaging.rician import mean_magnitude

FEWEST_VOLUMES = 7
_RICIAN_VOLUMES = 64
_LEAST_OFFSET_VOXELS = 0.05
_PHASE_SIGMA_VOXELS = 3.0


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
    data = np.ascontiguousarray(data, dtype=np.complex64 if np.iscomplexobj(data) else np.float32)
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


def denoise_moving(data: Array, offsets_voxels: Array, threads: int = 1) -> tuple[Array, Array]:
    """As :func:`denoise`, for volumes in which the tissue lies at ``offsets_voxels`` (volumes, 3).

    Misalignment passes for noise, and true anisotropy is then removed with it. So the noise is
    found after a sinc shift, which leaves it white, and is shifted back to be subtracted.
    """
    moved = np.flatnonzero(np.abs(offsets_voxels).max(axis=1) > _LEAST_OFFSET_VOXELS)
    if not moved.size:
        return denoise(data, threads)

    def shifted(volume: Array, offsets: Array) -> Array:
        pairs = zip(volume.shape, offsets, strict=True)
        matrices = [sinc_matrix(size, np.arange(size) + offset) for size, offset in pairs]
        return along_axes(matrices, np.ascontiguousarray(volume))

    measured = np.asarray(data.any(axis=3))
    aligned = np.array(filled(data, measured))
    for volume in moved:
        aligned[..., volume] = shifted(aligned[..., volume], offsets_voxels[volume])
    aligned[~measured] = 0
    denoised, noise_sd = denoise(aligned, threads)
    noise = aligned - denoised
    for volume in moved:
        noise[..., volume] = shifted(noise[..., volume], -offsets_voxels[volume]) * measured
    return data - noise, noise_sd


def denoise_complex(
    magnitude: Array, phase: Array, slice_axis: int, threads: int = 1
) -> tuple[Array, Array]:
    """The magnitude of the denoised complex series, and the noise's SD in each of its two parts.

    Every shot has a smooth phase of its own, which is removed first so that the signal has few
    components (Cordero-Grande et al. 2019). The magnitude is taken last, so it has no noise floor.
    """
    signal = magnitude * np.exp(1j * phase.astype(np.float32))
    sigma = [0 if axis in (slice_axis, 3) else _PHASE_SIGMA_VOXELS for axis in range(4)]
    smooth = ndimage.gaussian_filter(signal, sigma)
    denoised, noise_sd = denoise(signal * np.exp(-1j * np.angle(smooth)), threads)
    return np.abs(denoised), noise_sd / np.float32(np.sqrt(2))


def _starts(length: int, size: int) -> Array:
    count = int(np.ceil((length - size) / ((size + 1) // 2))) + 1
    return np.linspace(0, length - size, count).round().astype(int)


def _low_rank(matrix: Array) -> tuple[Array, float]:
    if not (has_signal := np.asarray(matrix.any(axis=0))).all():
        # A blank volume has no noise, and would make the others' seem to vanish too.
        kept = np.zeros_like(matrix)
        kept[:, has_signal], noise_sd = _low_rank(matrix[:, has_signal])
        return kept, noise_sd
    transposed = matrix.shape[0] < matrix.shape[1]
    tall = (matrix.T if transposed else matrix).astype(np.result_type(matrix, np.float64))
    rows, columns = tall.shape
    eigenvalues, vectors = np.linalg.eigh(tall.conj().T @ tall)
    eigenvalues = np.maximum(eigenvalues, 0)
    # For each possible number of noise components, their mean and their spread both give the
    # variance. The spread gives more once a signal component is among them.
    counts = np.arange(1, columns + 1)
    free_rows = rows - (columns - counts)
    by_mean = np.cumsum(eigenvalues) / counts
    by_spread = (eigenvalues - eigenvalues[0]) / (4 * np.sqrt(counts / free_rows))
    last = np.flatnonzero(by_spread <= by_mean)[-1]
    signal = vectors[:, min(last + 1, columns - 1) :]
    kept = (tall @ signal) @ signal.conj().T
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
