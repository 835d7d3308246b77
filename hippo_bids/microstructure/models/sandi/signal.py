"""SANDI's spherical-mean signal and the ranges of its parameters (Palombo et al. 2020).

S/S0 = fneurite · sticks(b · din) + fsoma · sphere(rsoma, Δ, δ) + fextra · exp(−b · de)
"""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from hippo_bids.core.gradients import GradientTable
from hippo_bids.core.image import Array
from hippo_bids.microstructure import compartments

SOMA_DIFFUSIVITY_MM2_S = 3e-3
# As in Ma et al. 2025; radius in µm, diffusivities in mm²/s.
RANGES = {
    "fsoma": (0.0, 1.0),
    "fneurite": (0.0, 1.0),
    "fextra": (0.0, 1.0),
    "rsoma": (1.0, 12.0),
    "din": (0.25e-3, 3e-3),
    "de": (0.25e-3, 3e-3),
}
LOWEST, _HIGHEST = np.array(list(RANGES.values())).T
SPANS = _HIGHEST - LOWEST
PRIOR_SD = SPANS * np.repeat([18**-0.5, 12**-0.5], 3)


def draw_from_prior(count: int, generator: np.random.Generator) -> dict[str, Array]:
    """Uniform within the ranges, and on the triangle of fractions that sum to 1."""
    shares = np.hstack([generator.dirichlet(np.ones(3), count), generator.random((count, 3))])
    return dict(zip(RANGES, (LOWEST + shares * SPANS).T, strict=True))


def compartment_signals(
    gradients: GradientTable, rsoma: Array, din: Array, de: Array
) -> tuple[Array, Array, Array]:
    """The spherical means (voxels, volumes) of somas, neurites and extracellular water."""
    soma_diffusivity = np.zeros((np.size(rsoma), len(gradients)))
    timings = np.column_stack([gradients.big_delta_s, gradients.small_delta_s])
    if np.isnan(timings[~gradients.is_b0]).any():
        raise ValueError("SANDI's signal needs big_delta_s and small_delta_s in the gradient table")
    for big_delta, small_delta in np.unique(timings[~gradients.is_b0], axis=0):
        volumes = (timings == (big_delta, small_delta)).all(axis=1)
        soma_diffusivity[:, volumes] = compartments.sphere_diffusivity(
            np.reshape(rsoma, (-1, 1)), big_delta, small_delta, SOMA_DIFFUSIVITY_MM2_S
        )
    return (
        np.exp(-soma_diffusivity * gradients.bvals),
        compartments.powder_sticks(np.outer(din, gradients.bvals)),
        np.exp(-np.outer(de, gradients.bvals)),
    )


def sandi_signal(gradients: GradientTable, parameters: Mapping[str, Array]) -> Array:
    """S/S0 (voxels, volumes). With ``direction`` and ``od``, neurites are Watson-dispersed."""
    soma, neurite, extra = compartment_signals(
        gradients, parameters["rsoma"], parameters["din"], parameters["de"]
    )
    if "direction" in parameters:
        cosines = np.reshape(parameters["direction"], (-1, 3)) @ gradients.directions.T
        din, dispersion = (np.broadcast_to(parameters[n], len(cosines)) for n in ("din", "od"))
        neurite = compartments.watson_sticks(gradients.bvals, din, cosines, dispersion)
    fsoma, fneurite = (np.reshape(parameters[name], (-1, 1)) for name in ("fsoma", "fneurite"))
    return fsoma * soma + fneurite * neurite + (1 - fsoma - fneurite) * extra
