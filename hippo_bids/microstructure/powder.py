"""Spherical means of the shells, and their Rician noise bias."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from hippo_bids.core.gradients import GradientTable
from hippo_bids.core.image import Array
from hippo_bids.microstructure.rician import rician_mean, signal_of_mean

_HIGHEST_DEGREE = 6
# Above this signal-to-noise ratio the Rician mean is practically linear.
_CLEAR_OF_FLOOR = 6.0
_QUIET_SHELL_BVAL = 1600.0


def _harmonic_bands(directions: Array) -> list[Array]:
    """Orthonormal bases (volumes, 2l + 1) of the even degrees that use half the volumes at most."""
    basis = np.full((len(directions), 1), len(directions) ** -0.5)
    bands = [basis]
    for degree in range(2, _HIGHEST_DEGREE + 1, 2):
        powers = [(i, j, degree - i - j) for i in range(degree + 1) for j in range(degree + 1 - i)]
        if 2 * len(powers) > len(directions):
            break
        monomials = np.prod(directions[:, None, :] ** np.array(powers), axis=2)
        left, singular, _ = np.linalg.svd(monomials - basis @ (basis.T @ monomials), False)
        band = left[:, singular > 1e-3][:, : 2 * degree + 1]
        if band.size:
            bands.append(band)
            basis = np.hstack(bands)
    return bands


class PowderAverage:
    """The shells of a table, b=0 first, split by pulse timing. ``table`` has one row per shell."""

    def __init__(self, gradients: GradientTable) -> None:
        self.members = [np.flatnonzero(gradients.is_b0)]
        timings = np.round(np.column_stack([gradients.big_delta_s, gradients.small_delta_s]), 4)
        for timing in np.unique(timings[~gradients.is_b0], axis=0):
            volumes = np.flatnonzero((timings == timing).all(axis=1))
            self.members += [volumes[s.volumes] for s in gradients.select(volumes).shells()]
        self.counts = np.array([len(volumes) for volumes in self.members])
        self.table = replace(
            gradients.select(np.array([volumes[0] for volumes in self.members])),
            bvals=np.array([gradients.bvals[volumes].mean() for volumes in self.members]),
        )
        self._bands = [_harmonic_bands(gradients.directions[volumes]) for volumes in self.members]

    def noise_of_shells(self, noise_sd: Array) -> Array:
        """The root mean square (voxels, shells) of noise levels (voxels, volumes)."""
        return np.sqrt(np.column_stack([np.mean(noise_sd[:, v] ** 2, 1) for v in self.members]))

    def scatter(self, signals: Array) -> Array:
        """A noise SD (voxels, 1) from the residuals of spherical harmonics in the lower shells."""
        squares, freedom = np.zeros(len(signals)), 0
        for shell in np.argsort(self.table.bvals):
            if self.table.bvals[shell] > _QUIET_SHELL_BVAL and freedom >= 20:
                break
            basis, samples = np.hstack(self._bands[shell]), signals[:, self.members[shell]]
            squares += np.sum((samples - samples @ basis @ basis.T) ** 2, axis=1)
            freedom += basis.shape[0] - basis.shape[1]
        return np.sqrt(squares / freedom)[:, None]

    def means(self, signals: Array, shell_noise_sd: Array) -> Array:
        """The mean magnitudes (voxels, shells) that an isotropic voxel would give.

        The noise floor biases the weak directions of an anisotropic voxel more than it would bias
        their mean. That excess is taken from a smooth fit of each shell and subtracted, so that
        what remains is the Rician mean of the spherical mean, whatever the fibres' dispersion.
        """
        means = np.empty_like(shell_noise_sd)
        for shell, (volumes, bands) in enumerate(zip(self.members, self._bands, strict=True)):
            samples = signals[:, volumes] / shell_noise_sd[:, shell, None]
            means[:, shell] = samples.mean(axis=1)
            dim = samples.min(axis=1) < _CLEAR_OF_FLOOR
            samples, smooth = samples[dim], means[dim, shell, None]
            for band in bands[1:]:
                coefficients = samples @ band
                power = np.mean(coefficients**2, axis=1, keepdims=True)
                smooth = smooth + (coefficients * (1 - 1 / np.maximum(power, 1))) @ band.T
            clean = signal_of_mean(smooth)
            means[dim, shell] -= rician_mean(clean).mean(axis=1) - rician_mean(clean.mean(axis=1))
        return means * shell_noise_sd
