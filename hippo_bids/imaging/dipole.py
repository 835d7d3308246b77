"""The magnetic field that a distribution of susceptibility makes."""

from __future__ import annotations

import numpy as np
import scipy  # loads its FFT at first use, which planning never makes

from hippo_bids.core.image import Array

PROTON_MHZ_PER_T = 42.577478


def dipole_kernel(shape: tuple[int, ...], voxel_mm: Array, b0_direction: Array) -> Array:
    """D = 1/3 − (k · b)² / k² on the grid of ``rfftn``; b is a unit vector along the voxel axes."""
    frequencies = [np.fft.fftfreq(shape[0]), np.fft.fftfreq(shape[1]), np.fft.rfftfreq(shape[2])]
    kx, ky, kz = np.ix_(*((frequencies[i] / voxel_mm[i]).astype(np.float32) for i in range(3)))
    bx, by, bz = np.asarray(b0_direction, np.float32)
    squared = kx**2 + ky**2 + kz**2
    squared[0, 0, 0] = 1
    kernel = 1 / 3 - (kx * bx + ky * by + kz * bz) ** 2 / squared
    kernel[0, 0, 0] = 0
    return kernel


def convolve_dipole(values: Array, voxel_mm: Array, b0_direction: Array) -> Array:
    """The relative field of a susceptibility map, in its units, as if the map were periodic."""
    shape = tuple(scipy.fft.next_fast_len(size, real=True) for size in values.shape)
    spectrum = scipy.fft.rfftn(values, shape) * dipole_kernel(shape, voxel_mm, b0_direction)
    return scipy.fft.irfftn(spectrum, shape)[tuple(slice(size) for size in values.shape)]
