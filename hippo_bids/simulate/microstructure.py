"""Voxels of known microstructure, and the protocols of the papers that measure them."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from hippo_bids.core.gradients import GradientTable
from hippo_bids.core.image import Array
from hippo_bids.microstructure.sandi_signal import draw_from_prior
from hippo_bids.simulate.protocols import multi_shell


def linear_spherical_protocol() -> GradientTable:
    """The linear and spherical b-tensors of Yoo et al. 2021."""
    shells = {200.0: 12, 750: 12, 1000: 12, 1250: 12, 1500: 32, 1750: 32, 2000: 32}
    linear = multi_shell(shells, b0_count=20)
    return GradientTable.concatenate([linear, replace(linear, bdeltas=np.zeros(len(linear)))])


def add_rician_noise(signals: Array, noise_sd: float, generator: np.random.Generator) -> Array:
    real, imaginary = generator.normal(0, noise_sd, (2, *signals.shape))
    return np.hypot(signals + real, imaginary)


def random_directions(count: int, generator: np.random.Generator) -> Array:
    vectors = generator.standard_normal((count, 3))
    return vectors / np.linalg.norm(vectors, axis=1, keepdims=True)


def axial_tensors(axial: Array | float, radial: Array | float, directions: Array) -> Array:
    """Tensors (..., 3, 3) with these diffusivities along and across unit vectors (..., 3)."""
    along, across = np.asarray(axial)[..., None, None], np.asarray(radial)[..., None, None]
    dyads = directions[..., :, None] * directions[..., None, :]
    return across * np.eye(3) + (along - across) * dyads


def tensor_mixtures(count: int, generator: np.random.Generator) -> Array:
    """Four equally weighted micro-tensors a voxel, like grey matter's: (count, 4, 3, 3)."""
    radial = generator.uniform(0.3e-3, 1.2e-3, (count, 4))
    directions = random_directions(4 * count, generator).reshape(count, 4, 3)
    return axial_tensors(radial + generator.uniform(0.3e-3, 1.2e-3, (count, 4)), radial, directions)


def mixture_signal(gradients: GradientTable, mixtures: Array) -> Array:
    """The exact signal (voxels, volumes) of micro-tensors (voxels, n, 3, 3)."""
    return np.exp(-np.tensordot(mixtures, gradients.btensors(), [(2, 3), (1, 2)])).mean(axis=1)


def mixture_moments(mixtures: Array) -> dict[str, Array]:
    """The mean tensor, the covariance, µFA and C_MD, straight from the micro-tensors."""
    tensor = mixtures.mean(axis=1)
    deviations = mixtures - tensor[:, None]
    eigenvalues = np.linalg.eigvalsh(mixtures)
    sizes = eigenvalues.mean(axis=2)
    return {
        "tensor": tensor,
        "covariance": np.einsum("vnij,vnkl->vijkl", deviations, deviations) / mixtures.shape[1],
        "ufa": np.sqrt(1.5 * eigenvalues.var(axis=2).mean(axis=1) / (eigenvalues**2).mean((1, 2))),
        "cmd": sizes.var(axis=1) / (sizes**2).mean(axis=1),
    }


def noddi_voxels(count: int, generator: np.random.Generator) -> dict[str, Array]:
    """Uniform over what brain tissue shows, from coherent white matter to cortex beside fluid."""
    return {
        "icvf": generator.uniform(0.15, 0.85, count),
        "isovf": generator.uniform(0.0, 0.5, count),
        "od": generator.uniform(0.04, 0.8, count),
        "direction": random_directions(count, generator),
    }


def sandi_voxels(count: int, generator: np.random.Generator) -> dict[str, Array]:
    """The ranges of Ma et al. 2025, with neurites from coherent to almost isotropic."""
    return draw_from_prior(count, generator) | {
        "od": generator.uniform(0.1, 0.9, count),
        "direction": random_directions(count, generator),
    }
