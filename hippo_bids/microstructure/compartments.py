"""Signals of the compartments that NODDI and SANDI are made of. All are 1 at b=0."""

from __future__ import annotations

from functools import cache

import numpy as np
from numpy.polynomial import legendre
from scipy.special import erf, spherical_jn

from hippo_bids.core.image import Array

_COSINES, _QUADRATURE_WEIGHTS = legendre.leggauss(128)
_MOST_ORDERS = 40
_SPHERE_MODES = 40


def even_legendre(cosines: Array, count: int) -> Array:
    """P₀, P₂, P₄, … along a new last axis."""
    return legendre.legvander(cosines, 2 * count - 2)[..., ::2]


def stick_coefficients(attenuation: Array, tolerance: float) -> Array:
    """c (volumes, orders) with exp(−bD cos²θ) = Σ c_l P_l(cos θ), given bD; at least two orders."""
    response = np.exp(-np.outer(attenuation, _COSINES**2)) * _QUADRATURE_WEIGHTS
    norms = 2 * np.arange(_MOST_ORDERS) + 0.5
    coefficients = response @ even_legendre(_COSINES, _MOST_ORDERS) * norms
    return coefficients[:, : max(2, np.sum(np.abs(coefficients).max(axis=0) > tolerance))]


def watson_moments(dispersion: Array, count: int) -> Array:
    """⟨P_l⟩ (voxels, orders) under exp(κ cos²θ), where the dispersion is (2/π) arctan(1/κ)."""
    concentration = 1 / np.tan(np.pi / 2 * np.maximum(dispersion, 1e-4))
    density = np.exp(np.outer(concentration, _COSINES**2 - _COSINES[-1] ** 2)) * _QUADRATURE_WEIGHTS
    return density @ even_legendre(_COSINES, count) / density.sum(axis=1, keepdims=True)


def watson_sticks(bvals: Array, diffusivity: Array, cosines: Array, dispersion: Array) -> Array:
    """Dispersed sticks, given the cosines (voxels, volumes) between gradient and mean axis."""
    distinct, volumes = np.unique(bvals, return_inverse=True)
    attenuation = np.outer(diffusivity, distinct)
    coefficients = stick_coefficients(attenuation.ravel(), 1e-8).reshape(*attenuation.shape, -1)
    count = coefficients.shape[-1]
    series = coefficients * watson_moments(dispersion, count)[:, None, :]
    signals = np.empty_like(cosines)
    for shell in range(len(distinct)):
        polynomials = even_legendre(cosines[:, volumes == shell], count)
        signals[:, volumes == shell] = np.einsum("vml,vl->vm", polynomials, series[:, shell])
    return signals


def powder_sticks(attenuation: Array) -> Array:
    """The spherical mean √(π / 4bD) · erf(√bD), given bD."""
    root = np.sqrt(np.maximum(attenuation, 1e-16))
    return np.sqrt(np.pi) / 2 * erf(root) / root


@cache
def _sphere_roots() -> Array:
    """The first zeros of the derivative of the spherical Bessel function j₁, by Newton's method."""
    roots = np.pi * np.arange(1, _SPHERE_MODES + 1)
    roots -= 3 / roots
    for _ in range(8):
        value, slope = spherical_jn(1, roots), spherical_jn(1, roots, derivative=True)
        roots -= slope / (-2 / roots * slope - (1 - 2 / roots**2) * value)
    return roots


def sphere_diffusivity(
    radius_um: Array, big_delta_s: float, small_delta_s: float, diffusivity_mm2_s: float
) -> Array:
    """−ln S / b (mm²/s) in an impermeable sphere, in the Gaussian phase approximation.

    Murday and Cotts 1968, as equation 4 of Palombo et al. 2020, for rectangular pulses.
    """
    roots = _sphere_roots()
    wavenumbers = roots / (np.asarray(radius_um)[..., None] * 1e-3)
    rate = wavenumbers**2 * diffusivity_mm2_s
    memory = (
        np.expm1(-rate * (big_delta_s - small_delta_s))
        - 2 * np.expm1(-rate * small_delta_s)
        - 2 * np.expm1(-rate * big_delta_s)
        + np.expm1(-rate * (big_delta_s + small_delta_s))
    )
    modes = (2 * small_delta_s - memory / rate) / (wavenumbers**2 * rate * (roots**2 - 2))
    return 2 * modes.sum(axis=-1) / (small_delta_s**2 * (big_delta_s - small_delta_s / 3))
