"""The diffusion tensor: S = S0 · exp(−b gᵀDg) (Basser et al. 1994)."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Self

import numpy as np

from hippo_bids.core.bibliography import cite
from hippo_bids.core.gradients import GradientTable
from hippo_bids.core.image import Array
from hippo_bids.core.notes import Note
from hippo_bids.microstructure import shells
from hippo_bids.microstructure.cumulants import CumulantDesign, CumulantFit, cumulant_signal
from hippo_bids.microstructure.model import (
    DIFFUSIVITY,
    Model,
    ParameterMap,
    Selection,
    UnsupportedAcquisitionError,
    Voxels,
    named_maps,
)
from hippo_bids.settings import Settings

TENSOR_METRICS = {
    "fa": ("1", "Fractional anisotropy"),
    "md": (DIFFUSIVITY, "Mean diffusivity"),
    "ad": (DIFFUSIVITY, "Axial diffusivity"),
    "rd": (DIFFUSIVITY, "Radial diffusivity"),
}
_BVAL_LIMIT = 1500.0
_UNKNOWNS = 7
LEAST_DIFFUSIVITY = 1e-9


def eigensystem(tensors: Array) -> tuple[Array, Array]:
    """Eigenvalues (voxels, 3), largest first, and eigenvectors as rows (voxels, 3, 3)."""
    values, vectors = np.linalg.eigh(tensors)
    return values[:, ::-1], vectors.transpose(0, 2, 1)[:, ::-1]


def tensor_metrics(fit: CumulantFit, eigenvalues: Array) -> dict[str, Array]:
    """FA, MD, AD, RD and the residual, which is NaN where the signal does not decay.

    Eigenvalues that noise has made negative are raised to almost zero, as in DIPY.
    """
    decays = eigenvalues.mean(axis=1) > LEAST_DIFFUSIVITY
    eigenvalues = np.maximum(eigenvalues, LEAST_DIFFUSIVITY)
    return {
        "fa": np.sqrt(1.5 * eigenvalues.var(axis=1) / np.mean(eigenvalues**2, axis=1)),
        "md": eigenvalues.mean(axis=1),
        "ad": eigenvalues[:, 0],
        "rd": eigenvalues[:, 1:].mean(axis=1),
        "residual": np.where(decays, fit.residual, np.nan),
    }


def determines_tensor(gradients: GradientTable) -> bool:
    bvalue_count = len(gradients.shells()) + bool(gradients.is_b0.any())
    return bvalue_count >= 2 and CumulantDesign(gradients, 1).rank == _UNKNOWNS


def _determines_model(gradients: GradientTable) -> bool:
    strong = shells.without_weak_shells(gradients)
    return bool(shells.strong_shells(strong)) and determines_tensor(strong)


@dataclass(frozen=True)
class Tensor(Model):
    """The diffusion tensor, S = S0 · exp(−b gᵀDg), fitted by weighted linear least squares.

    It uses the linear shells up to b = 1500 s/mm². The maps are ``fa``; ``md``, ``ad`` and ``rd``
    in mm²/s; and ``direction`` and ``colorfa``, with three components along the world's axes.

    Parameters
    ----------
    ex_vivo
        Whether the tissue is fixed, which allows b-values four times as high.

    References
    ----------
    Basser et al. 1994, Biophys J 66:259.
    """

    ex_vivo: bool = False

    name = "tensor"
    title = "Diffusion tensor"
    holds_noise_floor = False
    references = (cite("basser1994"),)

    @classmethod
    def from_settings(cls, settings: Settings) -> Self:
        return cls(settings.steps.ex_vivo)

    def describe(self) -> str:
        return "The diffusion tensor was fitted by weighted linear least squares"

    def select(self, gradients: GradientTable) -> Selection:
        limit = shells.bval_limit(_BVAL_LIMIT, self.ex_vivo)
        volumes = shells.lowest_shells(gradients, gradients.is_linear, limit, _determines_model)
        is_weak = volumes is None
        if is_weak:
            volumes = shells.lowest_shells(gradients, gradients.is_linear, limit, determines_tensor)
        if volumes is None:
            raise UnsupportedAcquisitionError(
                "The tensor needs linear encoding in six independent directions, and b=0 or a "
                f"second shell; the data have {shells.describe_shells(gradients)}",
                "Check the .bval and .bvec files, and --b0-threshold",
            )
        if is_weak and shells.highest_bval(gradients.select(volumes)) <= limit:
            text = (
                f"The tensor is fitted to shells below b = {shells.WEAK_BVAL:.0f} s/mm², where "
                "perfusion and noise inflate MD, AD, RD and FA."
            )
            return Selection(volumes, (Note("warning", text, code="model-biased"),))
        bias = (
            "The decay is not Gaussian there and nears the noise floor, so MD, AD and RD are too "
            "low and FA is biased"
        )
        return shells.warn_beyond(gradients, volumes, limit, "The tensor", bias)

    def signal(self, gradients: GradientTable, parameters: Mapping[str, Array]) -> Array:
        """Predict the noise-free signal.

        Parameters
        ----------
        gradients
            The acquisition, one row for each volume.
        parameters
            ``tensor`` (voxels, 3, 3) in mm²/s, along the world's axes.

        Returns
        -------
        Array
            S/S0, shape (voxels, volumes).
        """
        return cumulant_signal(gradients, parameters["tensor"])

    def estimate(self, voxels: Voxels) -> dict[str, ParameterMap]:
        design = CumulantDesign(voxels.gradients, 1)
        voxels = voxels.without_floor(design)

        def fit_chunk(signals: Array) -> dict[str, Array]:
            fit = design.fit(signals)
            eigenvalues, eigenvectors = eigensystem(fit.tensor)
            return tensor_metrics(fit, eigenvalues) | {"direction": eigenvectors[:, 0]}

        values = voxels.in_chunks(fit_chunk)
        direction = values["direction"]
        # An eigenvector's sign is arbitrary; make its largest component positive.
        largest = np.take_along_axis(direction, np.abs(direction).argmax(axis=1)[:, None], axis=1)
        axes = {"Components": ["right", "anterior", "superior"]}
        return named_maps(values, TENSOR_METRICS) | {
            "direction": ParameterMap(
                direction * np.sign(largest),
                "1",
                "Principal direction, a unit vector in world (RAS) coordinates",
                is_metric=False,
                metadata=axes,
            ),
            "colorfa": ParameterMap(
                np.abs(direction) * values["fa"][:, None],
                "1",
                "Colour FA: red left-right, green posterior-anterior, blue inferior-superior",
                is_metric=False,
                metadata=axes,
            ),
        }
