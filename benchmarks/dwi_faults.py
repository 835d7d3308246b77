"""Faults for real diffusion series, written without any of the product's code.

Each takes a generator, the series (x, y, slices, volumes), its affine and the slice through the
hippocampi, and returns a new series. The first volume is the only b=0.
"""

from __future__ import annotations

import numpy as np
from scipy import fft, ndimage
from scipy.spatial.transform import Rotation

Array = np.ndarray
Generator = np.random.Generator


def _weighted(rng: Generator, data: Array, count: int) -> Array:
    return rng.choice(np.arange(1, data.shape[3]), count, replace=False)


def moved(volume: Array, affine: Array, degrees: Array, shift_mm: Array) -> Array:
    centre = affine[:3] @ [*((np.array(volume.shape) - 1) / 2), 1]
    pose = np.eye(4)
    pose[:3, :3] = Rotation.from_rotvec(degrees, degrees=True).as_matrix()
    pose[:3, 3] = centre - pose[:3, :3] @ centre + shift_mm
    matrix = np.linalg.solve(pose @ affine, affine)
    return np.abs(ndimage.affine_transform(volume, matrix, order=3, mode="nearest"))


def scaled_volumes(rng: Generator, data: Array, affine: Array, middle: int) -> Array:
    data = data.copy()
    data[..., _weighted(rng, data, 2)] *= [rng.uniform(0.25, 0.85), rng.uniform(1.15, 1.6)]
    return data


def blank_volume(rng: Generator, data: Array, affine: Array, middle: int) -> Array:
    data = data.copy()
    data[..., _weighted(rng, data, 1)] = 0
    return data


def noise_volume(rng: Generator, data: Array, affine: Array, middle: int) -> Array:
    data, (volume,) = data.copy(), _weighted(rng, data, 1)
    data[..., volume] = np.abs(rng.normal(0, 2 * data[..., volume].std(), data.shape[:3]))
    return data


def dark_slices(rng: Generator, data: Array, affine: Array, middle: int) -> Array:
    data = data.copy()
    for volume in _weighted(rng, data, 3):
        data[:, :, middle + rng.choice(np.arange(-4, 5), 2, False), volume] *= rng.uniform(
            0.1, 0.75
        )
    return data


def spikes(rng: Generator, data: Array, affine: Array, middle: int) -> Array:
    """A spike in k-space lays stripes over a slice."""
    data, (x, y) = data.copy(), np.indices(data.shape[:2])
    for volume in _weighted(rng, data, 2):
        for index in middle + rng.choice(np.arange(-3, 4), 2, replace=False):
            stripes = np.exp(1j * (rng.uniform(0.8, 2.5) * x + rng.uniform(-2, 2) * y))
            own = data[:, :, index, volume]
            own[:] = np.abs(own + rng.uniform(0.5, 1) * np.percentile(own, 90) * stripes)
    return data


def banded_b0(rng: Generator, data: Array, affine: Array, middle: int) -> Array:
    data, count = data.copy(), rng.integers(2, 6)
    data[:, :, middle - count + 2 * np.arange(count), 0] *= rng.uniform(0.6, 0.88)
    return data


def dark_b0(rng: Generator, data: Array, affine: Array, middle: int) -> Array:
    data = data.copy()
    data[..., 0] *= rng.uniform(0.4, 0.7)
    return data


def misplaced_b0(rng: Generator, data: Array, affine: Array, middle: int) -> Array:
    order = np.insert(np.arange(1, data.shape[3]), rng.integers(1, data.shape[3]), 0)
    return data[..., order]


def shuffled_directions(rng: Generator, data: Array, affine: Array, middle: int) -> Array:
    return data[..., np.r_[0, 1 + rng.permutation(data.shape[3] - 1)]]


def nods(
    rng: Generator, data: Array, affine: Array, middle: int, late: Array | None = None
) -> Array:
    """4° and 3 mm before the ``late`` slices (by default the odd) of a third of the volumes."""
    data = data.copy()
    late = np.arange(data.shape[2]) % 2 == 1 if late is None else late
    for volume in _weighted(rng, data, (data.shape[3] - 1) // 3):
        axis, way = rng.normal([2, 0, 0], 0.6), rng.normal([0, 0, 1], 0.6)
        turn, shift = (v * size / np.linalg.norm(v) for v, size in ((axis, 4), (way, 3)))
        sign = rng.choice([-1, 1])
        data[:, :, late, volume] = moved(data[..., volume], affine, sign * turn, sign * shift)[
            ..., late
        ]
    return data


def sub_voxel_shifts(rng: Generator, data: Array, affine: Array, middle: int) -> Array:
    """A phase ramp moves a volume without smoothing it."""
    data = data.copy()
    for volume in range(1, data.shape[3]):
        spectrum = fft.fftn(data[..., volume])
        shifted = ndimage.fourier_shift(spectrum, rng.uniform(-0.5, 0.5, 3))
        data[..., volume] = np.abs(fft.ifftn(shifted).real)
    return data


def zero_filled(data: Array, affine: Array, factor: float) -> tuple[Array, Array]:
    """Reconstructed on a finer matrix, with the affine of that."""
    sizes = np.array(data.shape[:2])
    pads = np.rint(sizes * (factor - 1) / 2).astype(int)
    spectrum = fft.fftshift(fft.fft2(data, axes=(0, 1)), (0, 1))
    padded = fft.ifftshift(np.pad(spectrum, [(n, n) for n in (*pads, 0, 0)]), (0, 1))
    steps = sizes / (sizes + 2 * pads)
    return np.abs(fft.ifft2(padded, axes=(0, 1))) / steps.prod(), affine @ np.diag([*steps, 1, 1])


def coarse(data: Array, affine: Array, factor: int) -> tuple[Array, Array]:
    """Means of blocks of voxels, with their affine."""
    x, y, z = (size // factor for size in data.shape[:3])
    blocks = data[: x * factor, : y * factor, : z * factor].reshape(
        x, factor, y, factor, z, factor, -1
    )
    to_old = np.diag([factor, factor, factor, 1.0])
    to_old[:3, 3] = (factor - 1) / 2
    return blocks.mean(axis=(1, 3, 5)), affine @ to_old


FAULTS = (
    *(scaled_volumes, blank_volume, noise_volume, dark_slices, spikes, banded_b0, dark_b0),
    *(misplaced_b0, shuffled_directions, nods, sub_voxel_shifts),
)
