"""Q-space trajectory imaging: the mean and covariance of a voxel's tensors (Westin et al. 2016)."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Self

import numpy as np

from hippo_bids.core.bibliography import cite
from hippo_bids.core.gradients import GradientTable, Shell
from hippo_bids.core.image import Array
from hippo_bids.microstructure import shells
from hippo_bids.microstructure.cumulants import (
    CumulantDesign,
    CumulantFit,
    cumulant_rows,
    cumulant_signal,
)
from hippo_bids.microstructure.model import (
    Model,
    ParameterMap,
    Selection,
    UnsupportedAcquisitionError,
    Voxels,
    named_maps,
)
from hippo_bids.microstructure.models.tensor import LEAST_DIFFUSIVITY, TENSOR_METRICS
from hippo_bids.settings import Settings

_METRICS = {
    "ufa": ("1", "Microscopic fractional anisotropy"),
    "cmd": ("1", "Normalised variance of the microscopic mean diffusivities, C_MD"),
    "fa": TENSOR_METRICS["fa"],
    "md": TENSOR_METRICS["md"],
}
_BVAL_LIMIT = 3000.0
_SAME_BVAL = 0.05
# Contracted with D⊗D, these give the squared mean and the mean square of D's eigenvalues.
_TRACE = np.eye(3).ravel()
_BULK = np.outer(_TRACE, _TRACE).ravel() / 9
_ISOTROPIC = (np.eye(9) + np.eye(9)[np.arange(9).reshape(3, 3).T.ravel()]).ravel() / 6


def _qti_metrics(fit: CumulantFit) -> dict[str, Array]:
    """µFA² = 1.5 (1 − ⟨MD²⟩ / ⟨mean λ²⟩) and C_MD = var(MD) / ⟨MD²⟩, over the voxel's tensors."""
    covariance = fit.covariance.reshape(-1, 81)
    md = np.trace(fit.tensor, axis1=1, axis2=2) / 3
    mean_square = np.sum(fit.tensor**2, axis=(1, 2)) / 3
    md_variance = covariance @ _BULK
    bulk, isotropic = md**2 + md_variance, mean_square + covariance @ _ISOTROPIC
    # Rounding must not turn an isotropic voxel's zero into the root of a negative number.
    micro_anisotropy = np.round(1.5 * (1 - bulk / isotropic), 9)
    return {
        "ufa": np.where((isotropic > 0) & (bulk > 0), np.sqrt(micro_anisotropy), np.nan),
        # Noise can take ⟨MD²⟩ to zero and C_MD to −∞, which would swamp any mean.
        "cmd": np.where(bulk > -md_variance, md_variance / bulk, np.nan),
        "fa": np.sqrt(1.5 * np.maximum(1 - md**2 / mean_square, 0)),
        "md": md,
        "residual": np.where(md > LEAST_DIFFUSIVITY, fit.residual, np.nan),
    }


def _shells_by_shape(gradients: GradientTable) -> dict[float, list[Shell]]:
    by_shape: dict[float, list[Shell]] = {}
    for shell in gradients.shells():
        by_shape.setdefault(shell.bdelta, []).append(shell)
    return by_shape


def _determines_model(gradients: GradientTable) -> bool:
    strong = shells.strong_shells(gradients)
    bvals = [shell.bval for shell in gradients.shells()]
    axes = np.vstack([np.eye(3), 1 - np.eye(3)])
    wanted = np.zeros((8, 91))
    wanted[:6, 1:10] = cumulant_rows(axes[:, :, None] * axes[:, None, :], 1)[:, 1:]
    wanted[6:, 10:] = _BULK, _ISOTROPIC
    return (
        len({shell.bdelta for shell in strong}) >= 2
        and max(bvals) > 1.2 * min(bvals)
        and CumulantDesign(gradients, 2).determines(wanted)
    )


def _powder_maps(voxels: Voxels, s0: Array) -> dict[str, ParameterMap]:
    """Each shape's shell means over S0, and linear minus each other shape at shared b-values."""

    def averages(members: list[Shell]) -> Array:
        means = [voxels.signals[:, shell.volumes].mean(axis=1) / s0 for shell in members]
        return np.stack(means, axis=1)

    def powder_map(values: Array, description: str, members: list[Shell]) -> ParameterMap:
        bvals = {"BValues": [round(shell.bval) for shell in members]}
        return ParameterMap(values, "1", description, is_metric=False, metadata=bvals)

    by_shape = _shells_by_shape(voxels.gradients)
    maps = {}
    for bdelta, members in by_shape.items():
        shape = shells.shape_name(bdelta)
        unusual = f"{'prolate' if bdelta > 0 else 'oblate'}{abs(bdelta) * 100:.0f}"
        label = shape if shape.isalpha() else unusual
        description = f"Powder average of {shape} encoding, divided by S0; one volume per b-value"
        maps[f"powder_{label}"] = powder_map(averages(members), description, members)
        pairs = [
            (linear, other)
            for linear in by_shape.get(1.0, [])
            for other in members
            if other is not linear and abs(other.bval / linear.bval - 1) < _SAME_BVAL
        ]
        if bdelta != 1 and pairs:
            linear_shells, others = (list(side) for side in zip(*pairs, strict=True))
            maps[f"powderdiff_{label}"] = powder_map(
                averages(linear_shells) - averages(others),
                f"Powder average of linear minus {shape} encoding, divided by S0; one volume per "
                "b-value",
                linear_shells,
            )
    return maps


@dataclass(frozen=True)
class Qti(Model):
    """Q-space trajectory imaging (QTI), fitted by weighted linear least squares.

    The model is ln S = ln S0 − B:D + ½ (B⊗B):C, on all b-tensor shapes up to b = 3000 s/mm². The
    maps are ``ufa``, ``cmd`` and ``fa``, ``md`` in mm²/s, and the powder averages of each shape.

    Parameters
    ----------
    ex_vivo
        Whether the tissue is fixed, which allows b-values four times as high.

    References
    ----------
    Westin et al. 2016, NeuroImage 135:345.
    """

    ex_vivo: bool = False

    name = "qti"
    title = "Q-space trajectory imaging"
    holds_noise_floor = False
    references = (cite("westin2016"),)

    @classmethod
    def from_settings(cls, settings: Settings) -> Self:
        return cls(settings.steps.ex_vivo)

    def describe(self) -> str:
        return (
            "The mean and covariance tensors of q-space trajectory imaging were fitted by weighted "
            "linear least squares"
        )

    def select(self, gradients: GradientTable) -> Selection:
        if len(_shells_by_shape(gradients)) < 2:
            raise UnsupportedAcquisitionError(
                "QTI needs two or more b-tensor shapes, and the data have one",
                "If they were acquired, give them in a .bdelta file beside the .bval (1 linear, 0 "
                "spherical, -0.5 planar), a BDelta sidecar key, or acq-LTE, acq-STE and acq-PTE",
            )
        limit = shells.bval_limit(_BVAL_LIMIT, self.ex_vivo)
        volumes = shells.lowest_shells(
            gradients, np.ones(len(gradients), bool), limit, _determines_model
        )
        if volumes is None:
            raise UnsupportedAcquisitionError(
                f"QTI needs two b-tensor shapes above b = {shells.WEAK_BVAL:.0f}, three b-values "
                "counting b=0, and 15 directions of linear or planar encoding; the data have "
                f"{shells.describe_shells(gradients)}, which do not determine µFA and C_MD",
                "Put any further series in the same session's dwi folder",
            )
        bias = "The cumulant expansion fails there, so µFA, C_MD and MD are biased"
        return shells.warn_beyond(gradients, volumes, limit, "QTI", bias)

    def signal(self, gradients: GradientTable, parameters: Mapping[str, Array]) -> Array:
        """Predict the noise-free signal.

        Parameters
        ----------
        gradients
            The acquisition, one row for each volume.
        parameters
            ``tensor`` (voxels, 3, 3) in mm²/s, and ``covariance`` (voxels, 3, 3, 3, 3) in mm⁴/s².

        Returns
        -------
        Array
            S/S0, shape (voxels, volumes).
        """
        return cumulant_signal(gradients, parameters["tensor"], parameters["covariance"])

    def estimate(self, voxels: Voxels) -> dict[str, ParameterMap]:
        design = CumulantDesign(voxels.gradients, 2)
        voxels = voxels.without_floor(design)

        def fit_chunk(signals: Array) -> dict[str, Array]:
            fit = design.fit(signals)
            return _qti_metrics(fit) | {"s0": fit.s0}

        values = voxels.in_chunks(fit_chunk)
        return named_maps(values, _METRICS) | _powder_maps(voxels, values["s0"])
