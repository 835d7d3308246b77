"""Orientation functions from one shell, by DIPY's Q-ball and tensor models."""

from __future__ import annotations

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np

from hippo_bids.core.gradients import GradientTable
from hippo_bids.core.image import Array
from hippo_bids.tractography.shells import coefficient_count

REGULARISATION = 0.006
WEIGHT_POWER = 12
# Sharpening of a harmonic degree rises from none to full between these ratios of its power to the
# noise power.
_POWER_RATIO_RAMP = (1.5, 3.0)
_SPARE_VOLUMES_FOR_NOISE = 9


@dataclass(frozen=True, eq=False)
class Orientations:
    """One antipodally symmetric function per voxel, as even harmonics (voxels, coefficients)."""

    coefficients: Array
    order: int

    def values(self, directions: Array) -> Array:
        return self.coefficients @ _harmonics(self.order, directions).T

    def weights(self, directions: Array) -> Array:
        """Weights for tracking, (voxels, directions): ((ψ − min ψ) / (max ψ − min ψ))¹².

        A diffusion ODF ψ is nearly isotropic, so sampling from it directly gives a random walk. The
        power leaves its maxima where they are and narrows one fibre's lobe to about 10°.
        """
        values = self.values(directions)
        values -= values.min(axis=1, keepdims=True)
        spread = values.max(axis=1, keepdims=True)
        # The anisotropic part of an isotropic function is rounding error, which has no direction.
        has_direction = spread > 1e-6 * np.abs(self.coefficients[:, :1])
        return (values / np.where(has_direction, spread, np.inf)) ** WEIGHT_POWER


def _harmonics(order: int, directions: Array) -> Array:
    """The basis of DIPY's Q-ball model, (directions, coefficients)."""
    from dipy.core.geometry import cart2sphere
    from dipy.reconst.shm import real_sh_descoteaux

    with warnings.catch_warnings(action="ignore", category=PendingDeprecationWarning):
        return real_sh_descoteaux(order, *cart2sphere(*directions.T)[1:])[0]


def _dipy_table(gradients: GradientTable) -> Any:
    from dipy.core.gradients import gradient_table

    return gradient_table(gradients.bvals, bvecs=gradients.directions, b0_threshold=0)


def fit_qball(signal: Array, gradients: GradientTable, order: int) -> Any:
    """DIPY's analytical Q-ball fit of ``signal`` (voxels, volumes), in the signal's own units.

    The ODF is the Funk–Radon transform of a harmonic fit with a Laplace–Beltrami penalty of weight
    0.006 (Descoteaux et al. 2007). Its ``gfa`` is its standard deviation over its root mean square.
    """
    from dipy.reconst.shm import QballModel

    with warnings.catch_warnings(action="ignore", category=PendingDeprecationWarning):
        model = QballModel(_dipy_table(gradients), order, smooth=REGULARISATION, assume_normed=True)
    return model.fit(signal)


def _noise_variance(signal: Array, gradients: GradientTable, order: int) -> float:
    """The median residual variance of the highest-order plain fit that has volumes to spare."""
    weighted = ~gradients.is_b0
    while order and weighted.sum() < coefficient_count(order) + _SPARE_VOLUMES_FOR_NOISE:
        order -= 2
    basis = _harmonics(order, gradients.directions[weighted])
    residuals = signal[:, weighted] @ (np.eye(len(basis)) - basis @ np.linalg.pinv(basis))
    return float(np.median((residuals**2).sum(axis=1))) / (len(basis) - basis.shape[1])


def qball_orientations(signal: Array, gradients: GradientTable, order: int) -> Orientations:
    """The Q-ball ODF, with each degree l ≥ 4 that exceeds the noise multiplied by l(l+1)/6.

    That is the ODF's Laplacian on the sphere, which needs no fibre response. Without it the lobes
    of bundles that cross at 70° merge; without the test against noise, amplified noise would hide
    the single broad lobe of grey matter and of fixed tissue.
    """
    coefficients = fit_qball(signal, gradients, order).shm_coeff
    impulse_responses = fit_qball(np.eye(len(gradients)), gradients, order).shm_coeff
    noise_power = _noise_variance(signal, gradients, order) * (impulse_responses**2).sum(axis=0)
    for degree in range(4, order + 1, 2):
        band = slice(coefficient_count(degree - 2), coefficient_count(degree))
        ratio = (coefficients[:, band] ** 2).sum(axis=1) / max(noise_power[band].sum(), 1e-100)
        gain = np.interp(ratio, _POWER_RATIO_RAMP, (1.0, degree * (degree + 1) / 6))
        coefficients[:, band] *= gain[:, None]
    return Orientations(coefficients, order)


def fit_tensor(signal: Array, gradients: GradientTable, weighted: bool = True) -> Any:
    """DIPY's tensor fit of ``signal`` (voxels, volumes), by weighted or ordinary least squares."""
    from dipy.reconst.dti import TensorModel

    return TensorModel(_dipy_table(gradients), fit_method="WLS" if weighted else "OLS").fit(signal)


def tensor_orientations(signal: Array, gradients: GradientTable) -> Orientations:
    """The diffusivity profile uᵀ D u, whose maximum is the tensor's principal direction."""
    tensors = fit_tensor(signal, gradients).quadratic_form
    directions = gradients.directions[~gradients.is_b0]
    profile = np.einsum("ni,vij,nj->vn", directions, tensors, directions, optimize=True)
    return Orientations(profile @ np.linalg.pinv(_harmonics(2, directions)).T, 2)
