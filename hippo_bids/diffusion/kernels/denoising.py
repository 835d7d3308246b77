"""Marchenko–Pastur PCA denoising."""

from __future__ import annotations

from itertools import product

import numpy as np
from scipy import ndimage

from hippo_bids.core.image import Array
from hippo_bids.core.scratch import read_floats, release_pages
from hippo_bids.core.threads import ordered_map
from hippo_bids.diffusion.kernels.low_rank import low_rank_part
from hippo_bids.imaging.filters import along_axes
from hippo_bids.imaging.interpolation import sinc_matrix
from hippo_bids.imaging.resample import filled
from hippo_bids.imaging.rician import mean_magnitude

FEWEST_VOLUMES = 7
_VOLUMES_IN_CACHE = 16
_RICIAN_VOLUMES = 64
_TABLE_STEP = 0.002
_LEAST_OFFSET_VOXELS = 0.05
_PHASE_SIGMA_VOXELS = 3.0


def patch_size(volume_count: int) -> int:
    """The smallest odd cube, of 5 or more a side, that has as many voxels as there are volumes."""
    return max(5, int(np.ceil(volume_count ** (1 / 3) - 1e-6)) // 2 * 2 + 1)


def denoise(data: Array, threads: int = 1) -> tuple[Array, Array]:
    """Denoise a series by Marchenko–Pastur PCA (MP-PCA), and estimate its noise level.

    In each patch, the principal components whose eigenvalues follow the Marchenko–Pastur law are
    discarded. Patches overlap by half and are averaged. Voxels that are zero in every volume hold
    no measurement and are left out.

    Parameters
    ----------
    data
        A real or complex series of 7 or more volumes, shape (x, y, z, volumes), that has not been
        interpolated.
    threads
        The number of threads, which does not change the result.

    Returns
    -------
    denoised
        The same shape as ``data``, in single precision.
    noise_sd
        The standard deviation of the noise, shape (x, y, z), in the units of ``data``.

    References
    ----------
    Veraart et al. 2016, NeuroImage 142:394, with the matrix ratio of Cordero-Grande et al. 2019,
    NeuroImage 200:391.
    """
    if data.ndim != 4 or data.shape[3] < FEWEST_VOLUMES:
        raise ValueError(f"MP-PCA needs a 4D array of at least {FEWEST_VOLUMES} volumes")
    data = np.ascontiguousarray(data, dtype=np.complex64 if np.iscomplexobj(data) else np.float32)
    measured = np.asarray(data.any(axis=3))
    sizes = np.minimum(patch_size(data.shape[3]), measured.shape)
    spans = [
        [slice(start, start + size) for start in _starts(length, size)]
        for length, size in zip(measured.shape, sizes, strict=True)
    ]
    windows = [w for w in product(*spans) if measured[w].sum() >= 2 * FEWEST_VOLUMES]
    x, y, z = (np.hanning(size + 2)[1:-1].astype(np.float32) for size in sizes)
    taper = x[:, None, None] * y[:, None] * z

    def work(window: tuple[slice, ...]) -> tuple[Array, float]:
        patch, used = data[window].copy().reshape(taper.size, -1), measured[window].ravel()
        rows = slice(None) if used.all() else used
        kept, noise_sd = low_rank_part(patch[rows])
        patch[rows] = kept * taper.reshape(-1, 1)[rows]
        return patch.reshape(*taper.shape, -1), noise_sd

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

    MP-PCA mistakes misalignment for noise, and then removes true anisotropy with it. The noise is
    therefore estimated after a sinc shift, which leaves it white, and shifted back for subtraction.
    """
    is_moved = np.abs(offsets_voxels).max(axis=1) > _LEAST_OFFSET_VOXELS
    measured = np.asarray(data.any(axis=3))
    nearest = filled(np.arange(measured.size).reshape(measured.shape), measured)

    def shifted(volume: Array, index: int, sign: int) -> Array:
        if not is_moved[index]:
            return volume * measured
        pairs = zip(volume.shape, sign * offsets_voxels[index], strict=True)
        matrices = [sinc_matrix(size, np.arange(size) + offset) for size, offset in pairs]
        return along_axes(matrices, volume) * measured

    # Patches need the volumes last in memory and shifts need them first, so a few go at a time.
    count = data.shape[3]
    batches = np.array_split(np.arange(count), -(-count // _VOLUMES_IN_CACHE))
    aligned = np.empty(data.shape, np.float32)
    for batch in batches:
        volumes = np.array([shifted(data[..., i].take(nearest), i, 1) for i in batch])
        aligned[..., batch[0] : batch[-1] + 1] = np.moveaxis(volumes, 0, 3)
    release_pages(data)
    denoised, noise_sd = denoise(aligned, threads)
    noise = np.subtract(aligned, denoised, out=aligned)
    del denoised
    result = np.empty((count, *measured.shape), np.float32)
    for batch in batches:
        volumes = np.moveaxis(noise[..., batch[0] : batch[-1] + 1].copy(), 3, 0).copy()
        for index, volume in zip(batch, volumes, strict=True):
            result[index] = read_floats(data[..., index]) - shifted(volume, index, -1)
    return np.moveaxis(result, 0, 3), noise_sd


def denoise_complex(
    magnitude: Array, phase: Array, slice_axis: int, threads: int = 1
) -> tuple[Array, Array]:
    """The magnitude of the denoised complex series, and the noise's SD in each channel.

    Each excitation has a smooth phase of its own, which is removed first so that the signal has a
    low rank (Cordero-Grande et al. 2019). The magnitude is taken last, so it has no noise floor.
    """
    sigma = [0 if axis == slice_axis else _PHASE_SIGMA_VOXELS for axis in range(3)]
    signals = np.empty((magnitude.shape[3], *magnitude.shape[:3]), np.complex64)
    for index, signal in enumerate(signals):
        signal[:] = magnitude[..., index] * np.exp(1j * phase[..., index].astype(np.float32))
        signal *= np.exp(-1j * np.angle(ndimage.gaussian_filter(signal, sigma)))
    denoised, noise_sd = denoise(np.moveaxis(signals, 0, 3), threads)
    magnitudes = np.abs(np.moveaxis(denoised, 3, 0), order="C")
    return np.moveaxis(magnitudes, 0, 3), noise_sd / np.float32(np.sqrt(2))


def _starts(length: int, size: int) -> Array:
    count = int(np.ceil((length - size) / ((size + 1) // 2))) + 1
    return np.linspace(0, length - size, count).round().astype(int)


def gaussian_noise_sd(denoised: Array, magnitude_noise_sd: Array) -> Array:
    """The noise level σ of the complex signal, which sets the Rician floor.

    Near the floor, the variance of a magnitude is only ξ(SNR) · σ², down to 0.43 σ² (Koay and
    Basser 2006, J Magn Reson 179:317), so MP-PCA's estimate is too low at high b-values.
    """
    snr = np.linspace(0, 12, 241)
    means = mean_magnitude(snr)
    variances = 2 + snr**2 - means**2
    # On evenly spaced means, the table is read by an index instead of a search.
    table = np.interp(np.arange(0, means[-1], _TABLE_STEP), means, variances).astype(np.float32)
    count = denoised.shape[3]
    chosen = np.linspace(0, count - 1, min(count, _RICIAN_VOLUMES)).astype(int)
    sample = np.moveaxis(denoised, 3, 0)[chosen]
    measured = sample.any(axis=0).astype(np.float32)
    share = np.maximum(ndimage.uniform_filter(measured, 5), 1e-3)
    noise_sd = magnitude_noise_sd
    for _ in range(4):
        steps = _TABLE_STEP * np.maximum(noise_sd, 1e-20)
        rows = (np.clip(volume / steps + 0.5, 0, len(table) - 1).astype(int) for volume in sample)
        shortfall = (1 - sum(map(table.take, rows)) / len(sample)) * measured
        noise_sd = magnitude_noise_sd / np.sqrt(1 - ndimage.uniform_filter(shortfall, 5) / share)
    return noise_sd.astype(np.float32)
