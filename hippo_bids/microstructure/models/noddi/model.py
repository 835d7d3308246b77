"""NODDI with Watson dispersion (Zhang et al. 2012), and its ex vivo form (Beaujoin et al. 2018).

    S/S0 = (1 − isovf) · [(1 − statvf) · (icvf · A_ic + (1 − icvf) · A_ec) + statvf] + isovf · A_iso

A_ic is dispersed sticks, A_ec the Watson average of a tensor whose radial diffusivity is
(1 − icvf) times the axial one, and A_iso free water. statvf is 0 in vivo.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from hippo_bids.core.bibliography import cite
from hippo_bids.core.gradients import GradientTable
from hippo_bids.core.image import Array
from hippo_bids.core.notes import Note
from hippo_bids.microstructure import compartments, shells
from hippo_bids.microstructure.cumulants import CumulantDesign
from hippo_bids.microstructure.model import (
    Model,
    ParameterMap,
    Selection,
    UnsupportedAcquisitionError,
    Voxels,
    named_maps,
)
from hippo_bids.microstructure.models import dki
from hippo_bids.microstructure.models.tensor import determines_tensor, eigensystem, tensor_metrics
from hippo_bids.settings import Settings

_METRICS = {
    "icvf": ("1", "Intra-neurite fraction of the diffusing tissue signal"),
    "isovf": ("1", "Free-water fraction of the signal"),
    "od": ("1", "Orientation dispersion index"),
}
_STATIONARY_METRIC = {"statvf": ("1", "Stationary fraction of the signal that is not free water")}
_LEAST_DIRECTIONS = 6
_LEAST_HIGH_BVAL = 1400.0
_DISPERSION_NODES = 1025
# In the solver's order. Dense neurites and stationary water mimic each other, so ex vivo the
# search starts from both.
_STARTS = np.array([[0.9, 0.1, 0.0, 0.4, 0.3, 0.0, 0.0], [0.6, 0.1, 0.3, 0.1, 0.1, 0.0, 0.0]])


def _determines_model(gradients: GradientTable) -> bool:
    strong = shells.strong_shells(gradients)
    return (
        bool(gradients.is_b0.any())
        and sum(len(shell.volumes) for shell in strong) >= 3 * _LEAST_DIRECTIONS
        and len(strong) >= 2
        and strong[-1].bval >= max(_LEAST_HIGH_BVAL, 1.2 * strong[0].bval)
        and determines_tensor(gradients)
    )


@dataclass(frozen=True)
class Noddi(Model):
    """NODDI with Watson dispersion, fitted by bounded non-linear least squares.

    It uses the linear shells up to b = 3450 s/mm². The maps are the signal fractions ``icvf`` and
    ``isovf`` and the orientation dispersion index ``od``, all from 0 to 1.

    Parameters
    ----------
    intrinsic_diffusivity
        The diffusivity along the neurites in mm²/s; by default 1.7e-3, or 0.16e-3 ex vivo.
    free_diffusivity
        The diffusivity of free water in mm²/s; by default 3.0e-3, or 2.0e-3 ex vivo.
    ex_vivo
        Whether the tissue is fixed. That adds a stationary compartment, ``statvf``, and allows
        b-values four times as high.

    References
    ----------
    Zhang et al. 2012, NeuroImage 61:1000. Beaujoin et al. 2018, Brain Struct Funct.
    """

    intrinsic_diffusivity: float | None = None
    free_diffusivity: float | None = None
    ex_vivo: bool = False

    name = "noddi"
    title = "NODDI"
    references = (cite("zhang2012"),)

    def __post_init__(self) -> None:
        if not all(0 < value <= 5e-3 for value in self.diffusivities):
            raise ValueError("NODDI's diffusivities must be in mm²/s, such as 1.7e-3")

    @property
    def diffusivities(self) -> tuple[float, float]:
        """The intrinsic and the free diffusivity that are used, in mm²/s."""
        intrinsic, free = (0.16e-3, 2.0e-3) if self.ex_vivo else (1.7e-3, 3.0e-3)
        return self.intrinsic_diffusivity or intrinsic, self.free_diffusivity or free

    @classmethod
    def from_settings(cls, settings: Settings) -> Self:
        options = settings.microstructure
        return cls(
            options.noddi_diffusivity, options.noddi_free_diffusivity, settings.steps.ex_vivo
        )

    def describe(self) -> str:
        intrinsic, free = self.diffusivities
        stationary = ", a stationary compartment" if self.ex_vivo else ""
        return (
            f"NODDI, with Watson dispersion{stationary} and intrinsic and free diffusivities of "
            f"{intrinsic * 1e3:g} and {free * 1e3:g} µm²/ms, was fitted by bounded least squares"
        )

    def select(self, gradients: GradientTable) -> Selection:
        limit = shells.bval_limit(dki.BVAL_LIMIT, self.ex_vivo)
        volumes = shells.lowest_shells(gradients, gradients.is_linear, limit, _determines_model)
        if volumes is None:
            raise UnsupportedAcquisitionError(
                f"NODDI needs b=0 and two linear shells above b = {shells.WEAK_BVAL:.0f}, one of "
                f"{_LEAST_HIGH_BVAL:.0f} or more, with {3 * _LEAST_DIRECTIONS} volumes between "
                f"them; the data have {shells.describe_shells(gradients)}",
                "Put any further shells in the same session's dwi folder",
            )
        if self.ex_vivo and len(gradients.select(volumes).shells()) < 3:
            text = (
                "With two shells, NODDI's stationary compartment is poorly separated from its "
                "neurites and free water: icvf, isovf and statvf are uncertain. Three shells are "
                "advisable."
            )
            return Selection(volumes, (Note("warning", text, code="model-underdetermined"),))
        return Selection(volumes)

    def remarks(self, maps: Mapping[str, ParameterMap], noise_is_known: bool) -> list[Note]:
        text = "The noise level is unknown, so NODDI ignores the noise floor, which raises icvf."
        return [] if noise_is_known else [Note("assumed", text)]

    def signal(self, gradients: GradientTable, parameters: Mapping[str, Array]) -> Array:
        """Predict the noise-free signal.

        Parameters
        ----------
        gradients
            The acquisition, one row for each volume.
        parameters
            ``icvf``, ``isovf``, ``od`` and optionally ``statvf``, each one number or of shape
            (voxels,), and the unit vectors ``direction`` (voxels, 3).

        Returns
        -------
        Array
            S/S0, shape (voxels, volumes).
        """
        intrinsic, free = self.diffusivities
        icvf, isovf, dispersion, statvf = (
            np.reshape(values, (-1, 1))
            for values in (
                *(parameters[name] for name in _METRICS),
                parameters.get("statvf", np.zeros(1)),
            )
        )
        cosines = np.reshape(parameters["direction"], (-1, 3)) @ gradients.directions.T
        attenuation = gradients.bvals * intrinsic
        order = compartments.watson_moments(dispersion, 2)[:, 1:]
        mean_sine_squared = 2 / 3 - order * (cosines**2 - 1 / 3)
        intra = compartments.watson_sticks(
            gradients.bvals, np.array(intrinsic), cosines, dispersion
        )
        extra = np.exp(-attenuation * (1 - icvf * mean_sine_squared))
        tissue = (1 - statvf) * (icvf * intra + (1 - icvf) * extra) + statvf
        return (1 - isovf) * tissue + isovf * np.exp(-gradients.bvals * free)

    def estimate(self, voxels: Voxels) -> dict[str, ParameterMap]:
        from hippo_bids.microstructure.models.noddi.solver import solve_noddi  # loads numba

        gradients = voxels.gradients
        intrinsic, free = self.diffusivities
        design = CumulantDesign(gradients, 1)
        attenuation, water = gradients.bvals * intrinsic, np.exp(-gradients.bvals * free)
        sticks = np.ascontiguousarray(compartments.stick_coefficients(attenuation, 1e-5).T)
        moments = compartments.watson_moments(np.linspace(0, 1, _DISPERSION_NODES), len(sticks))
        starts = _STARTS if self.ex_vivo else _STARTS[:1]

        def fit_chunk(signals: Array, noise_sd: Array) -> dict[str, Array]:
            tensor = design.fit(signals)
            eigenvalues, eigenvectors = eigensystem(tensor.tensor)
            decays = np.isfinite(tensor_metrics(tensor, eigenvalues)["residual"])
            s0 = signals[:, gradients.is_b0].mean(axis=1, keepdims=True)
            cosines = eigenvectors @ gradients.directions.T
            problem = (signals / s0, noise_sd / s0, cosines, attenuation, water, sticks, moments)
            fits = np.array([solve_noddi(*problem, start, self.ex_vivo) for start in starts])
            best = fits[fits[:, :, -1].argmin(axis=0), np.arange(len(signals))]
            tissue, free_water, stationary, icvf, dispersion, _, _, residual = best.T
            total = tissue + free_water + stationary
            return {
                "icvf": np.where(tissue > 0, icvf, np.nan),
                "isovf": free_water / total,
                "od": np.where(tissue * icvf > 0, dispersion, np.nan),
                "statvf": stationary / (stationary + tissue),
                "residual": np.where(decays, residual / total, np.nan),
            }

        no_floor = np.broadcast_to(0.0, voxels.signals.shape)
        values = voxels.in_chunks(
            fit_chunk, no_floor if voxels.noise_sd is None else voxels.noise_sd
        )
        maps = named_maps(values, _METRICS | (_STATIONARY_METRIC if self.ex_vivo else {}))
        tissue = 1 - values["isovf"]
        return maps | {name: replace(maps[name], tissue_fraction=tissue) for name in ("icvf", "od")}
