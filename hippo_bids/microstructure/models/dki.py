"""Diffusion kurtosis: ln S = ln S0 − b D(g) + b² D(g)² K(g) / 6 (Jensen et al. 2005)."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from hippo_bids.core.bibliography import cite
from hippo_bids.core.gradients import GradientTable
from hippo_bids.core.image import Array
from hippo_bids.microstructure import shells
from hippo_bids.microstructure.cumulants import CumulantDesign, cumulant_rows, cumulant_signal
from hippo_bids.microstructure.model import (
    Model,
    ParameterMap,
    Selection,
    UnsupportedAcquisitionError,
    Voxels,
    named_maps,
)
from hippo_bids.microstructure.models.tensor import (
    LEAST_DIFFUSIVITY,
    TENSOR_METRICS,
    eigensystem,
    tensor_metrics,
)
from hippo_bids.settings import Settings

_METRICS = {
    "mk": ("1", "Mean kurtosis"),
    "ak": ("1", "Axial kurtosis"),
    "rk": ("1", "Radial kurtosis"),
} | TENSOR_METRICS
BVAL_LIMIT = 3450.0
_LEAST_HIGH_BVAL = 1400.0
_UNKNOWNS = 22
_CONSTRAINT_DIRECTIONS = 300
# DIPY's range: the minimum kurtosis of water in spherical pores, and a cap where D(g) is near zero.
_KURTOSIS_RANGE = (-3 / 7, 10.0)
_LOG_STEP = 0.75
_LAPLACE_NODES = np.exp(np.arange(-8.0, 18.0, _LOG_STEP))


def constraint_rows() -> Array:
    """Rows r with r · cumulants ≥ 0, for b scaled to a maximum of 1.

    In each direction the kurtosis is not negative and the signal still falls at the highest b.
    Together these make the diffusivity non-negative too.
    """
    steps = np.arange(_CONSTRAINT_DIRECTIONS) + 0.5
    height, azimuth = steps / _CONSTRAINT_DIRECTIONS, np.pi * (1 + 5**0.5) * steps
    ring = np.sqrt(1 - height**2)
    directions = np.column_stack([ring * np.cos(azimuth), ring * np.sin(azimuth), height])
    rows = cumulant_rows(directions[:, :, None] * directions[:, None, :], 2)
    power_of_b = np.repeat([0, 1, 2], [1, 9, 81])
    return np.vstack([rows * (power_of_b == 2), -rows * power_of_b])


def kurtosis_metrics(
    covariance: Array, eigenvalues: Array, eigenvectors: Array
) -> dict[str, Array]:
    """The exact means of K(g) = 3 C(g) / D(g)² over the sphere and the radial circle, and AK.

    On the sphere, 1/D² = ∫ t exp(−tD) dt turns the mean into Gaussian moments and one smooth
    integral, which, unlike the usual elliptic form, is regular at equal eigenvalues.
    """
    md = eigenvalues.mean(axis=1)
    values = np.where(eigenvalues[:, 2:] > LEAST_DIFFUSIVITY, eigenvalues / md[:, None], np.nan)
    dyads = (eigenvectors[:, :, :, None] * eigenvectors[:, :, None, :]).reshape(-1, 3, 9)
    # W_iijj in the tensor's own frame; the other elements average to zero.
    kurtosis = 3 * (dyads @ covariance @ dyads.transpose(0, 2, 1)) / md[:, None, None] ** 2

    variances = 1 / (1 + 2 * values[:, :, None] * _LAPLACE_NODES)
    weights = np.sqrt(variances.prod(axis=1)) * _LOG_STEP * _LAPLACE_NODES**2
    moments = (variances * weights[:, None, :]) @ variances.transpose(0, 2, 1)

    second, third = np.sqrt(values[:, 1:]).T
    radial = (
        kurtosis[:, 1, 1] * (2 * second + third) / second**3
        + kurtosis[:, 2, 2] * (2 * third + second) / third**3
        + kurtosis[:, 1, 2] * 6 / (second * third)
    ) / (2 * (second + third) ** 2)
    metrics = {
        "mk": 3 * np.sum(kurtosis * moments, axis=(1, 2)),
        "ak": kurtosis[:, 0, 0] / values[:, 0] ** 2,
        "rk": radial,
    }
    return {name: np.clip(metric, *_KURTOSIS_RANGE) for name, metric in metrics.items()}


def _design(gradients: GradientTable) -> CumulantDesign:
    return CumulantDesign(replace(gradients, bdeltas=np.ones(len(gradients))), 2)


def _determines_model(gradients: GradientTable) -> bool:
    return (
        len(shells.strong_shells(gradients)) >= 2
        and len(gradients.shells()) + bool(gradients.is_b0.any()) >= 3
        and shells.highest_bval(gradients) >= _LEAST_HIGH_BVAL
        and _design(shells.without_weak_shells(gradients)).rank == _UNKNOWNS
    )


@dataclass(frozen=True)
class Dki(Model):
    """Diffusion kurtosis imaging (DKI), fitted by weighted linear least squares.

    The model is ln S = ln S0 − b D(g) + b² D(g)² K(g) / 6, on the linear shells up to b = 3450
    s/mm². The maps are ``mk``, ``ak``, ``rk`` and ``fa``, and ``md``, ``ad`` and ``rd`` in mm²/s.

    Parameters
    ----------
    constrained
        Whether to require non-negative diffusivity and kurtosis, and a signal that falls with b.
    ex_vivo
        Whether the tissue is fixed, which allows b-values four times as high.

    References
    ----------
    Jensen et al. 2005, Magn Reson Med 53:1432.
    """

    constrained: bool = True
    ex_vivo: bool = False

    name = "dki"
    title = "Diffusion kurtosis"
    holds_noise_floor = False
    references = (cite("jensen2005"),)

    @classmethod
    def from_settings(cls, settings: Settings) -> Self:
        return cls(not settings.microstructure.dki_unconstrained, settings.steps.ex_vivo)

    def describe(self) -> str:
        constraints = ", constrained to non-negative diffusivity and kurtosis and monotonic decay,"
        return (
            f"The kurtosis model{constraints if self.constrained else ''} was fitted by weighted "
            "linear least squares"
        )

    def select(self, gradients: GradientTable) -> Selection:
        limit = shells.bval_limit(BVAL_LIMIT, self.ex_vivo)
        volumes = shells.lowest_shells(gradients, gradients.is_linear, limit, _determines_model)
        if volumes is None:
            raise UnsupportedAcquisitionError(
                f"DKI needs b=0 and two linear shells above b = {shells.WEAK_BVAL:.0f}, one of "
                f"{_LEAST_HIGH_BVAL:.0f} or more, with 15 directions and {_UNKNOWNS} volumes in "
                f"all; the data have {shells.describe_shells(gradients)}",
                "Put any further shells in the same session's dwi folder",
            )
        bias = "The cumulant expansion fails there, so kurtosis and diffusivities are too low"
        return shells.warn_beyond(gradients, volumes, limit, "DKI", bias)

    def signal(self, gradients: GradientTable, parameters: Mapping[str, Array]) -> Array:
        """Predict the noise-free signal.

        Parameters
        ----------
        gradients
            The acquisition, one row for each volume.
        parameters
            ``tensor`` (voxels, 3, 3) in mm²/s, and ``kurtosis`` (voxels, 3, 3, 3, 3), the tensor W.

        Returns
        -------
        Array
            S/S0, shape (voxels, volumes).
        """
        tensor = np.reshape(parameters["tensor"], (-1, 3, 3))
        md = np.trace(tensor, axis1=1, axis2=2)[:, None] / 3
        covariance = np.reshape(parameters["kurtosis"], (-1, 81)) * md**2 / 3
        return cumulant_signal(gradients, tensor, covariance)

    def estimate(self, voxels: Voxels) -> dict[str, ParameterMap]:
        design = _design(voxels.gradients)
        voxels = voxels.without_floor(design)
        constraints = design.to_cumulants @ constraint_rows().T
        constraints /= np.linalg.norm(constraints, axis=0)

        def fit_chunk(signals: Array) -> dict[str, Array]:
            coefficients, normal = design.solve(signals)
            if self.constrained:
                from hippo_bids.microstructure.cone import project_onto_cone  # loads numba

                coefficients = project_onto_cone(coefficients, normal, constraints)
            solved = np.isfinite(coefficients).all(axis=1, keepdims=True)
            # Zeros do not decay, so these voxels end as NaN without making the eigensolver fail.
            fit = design.evaluate(signals, np.where(solved, coefficients, 0.0))
            eigenvalues, eigenvectors = eigensystem(fit.tensor)
            kurtosis = kurtosis_metrics(fit.covariance, eigenvalues, eigenvectors)
            return tensor_metrics(fit, eigenvalues) | kurtosis

        return named_maps(voxels.in_chunks(fit_chunk), _METRICS)
