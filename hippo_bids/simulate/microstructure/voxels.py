"""Voxels of known microstructure, and the protocols of the papers that measure them."""

from __future__ import annotations

import warnings
from dataclasses import replace

import numpy as np

from hippo_bids.core.gradients import GradientTable
from hippo_bids.core.image import Array
from hippo_bids.microstructure.models.sandi.signal import draw_from_prior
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
    """Four equally weighted micro-tensors per voxel, like grey matter's: (count, 4, 3, 3)."""
    radial = generator.uniform(0.3e-3, 1.2e-3, (count, 4))
    directions = random_directions(4 * count, generator).reshape(count, 4, 3)
    return axial_tensors(radial + generator.uniform(0.3e-3, 1.2e-3, (count, 4)), radial, directions)


def mixture_signal(gradients: GradientTable, mixtures: Array) -> Array:
    """The exact signal (voxels, volumes) of micro-tensors (voxels, n, 3, 3)."""
    return np.exp(-np.tensordot(mixtures, gradients.btensors(), ((2, 3), (1, 2)))).mean(axis=1)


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
    """Uniform over what brain tissue shows, from coherent white matter to cortex beside CSF."""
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


def dipy_maps(
    model_name: str, signals: Array, gradients: GradientTable, by_quadrature: bool = False
) -> dict[str, Array]:
    """DIPY's weighted least-squares maps of ``tensor``, ``dki`` or ``qti``, under our names.

    DIPY's closed forms of MK and RK treat eigenvalues within 2.5% as equal. ``by_quadrature``
    averages its directional kurtosis instead.
    """
    from dipy.core.gradients import gradient_table
    from dipy.core.sphere import Sphere
    from dipy.reconst import dki, dti, qti
    from scipy.integrate import lebedev_rule

    if model_name == "qti":
        # In ms/µm², which keeps DIPY's pseudo-inverse well conditioned.
        table = gradient_table(
            gradients.bvals / 1e3,
            bvecs=gradients.directions,
            btens=gradients.btensors() / 1e3,
            b0_threshold=0,
        )
        with warnings.catch_warnings(action="ignore"):  # of its rank, and of µFA² < 0
            fit = qti.QtiModel(table, fit_method="WLS").fit(signals)
            return {"ufa": fit.ufa, "cmd": fit.c_md, "fa": fit.fa, "md": fit.md / 1e3}
    table = gradient_table(gradients.bvals, bvecs=gradients.directions, b0_threshold=0)
    model_class = dti.TensorModel if model_name == "tensor" else dki.DiffusionKurtosisModel
    fit = model_class(table, fit_method="WLS").fit(signals)
    maps = {name: getattr(fit, name) for name in ("fa", "md", "ad", "rd")}
    if model_name == "dki":
        maps |= {name: getattr(fit, name)() for name in ("mk", "ak", "rk")}
        if by_quadrature:
            points, weights = lebedev_rule(47)
            kurtosis = fit.akc(Sphere(xyz=points.T))
            maps |= {"mk": kurtosis @ weights / weights.sum(), "rk": fit.rk(analytical=False)}
    return maps
