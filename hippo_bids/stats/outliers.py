"""Studentised residuals from a robust regression."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import special

from hippo_bids.core.image import Array
from hippo_bids.stats.centring import centre_known

_HUBER = 1.345
_ROUNDS = 8
_GROSS_MADS = 4.0
_ROUNDING_SHARE = 1e-8
_LEAST_FAR_Z = 4.0
_FALSE_ALARMS = 0.01


@dataclass(frozen=True, eq=False)
class Residuals:
    """Residuals (visits, measures). ``z`` is externally studentised, with ``df`` (measures,)."""

    values: Array
    z: Array
    df: Array


def _solve(basis: Array, products: Array, values: Array, weights: Array) -> tuple[Array, Array]:
    size = basis.shape[1]
    inverse = np.linalg.inv((weights.T @ products).reshape(-1, size, size) + 1e-11 * np.eye(size))
    coefficients = np.einsum("mij,jm->im", inverse, basis.T @ (weights * values))
    return values - basis @ coefficients, inverse


def _in_mads(residuals: Array, known: Array, columns: int) -> Array:
    """A robust fit passes through as many values as it has columns, so those are not counted."""
    sizes = np.sort(np.where(known, np.abs(residuals), np.inf), axis=0)
    middle = np.minimum((known.sum(axis=0) + columns) // 2, len(sizes) - 1)
    scale = 1.4826 * sizes[middle, np.arange(sizes.shape[1])]
    return np.abs(residuals) / np.where(scale > 0, scale, np.inf)


def robust_residuals(design: Array, values: Array) -> Residuals:
    """Least squares without the gross outliers, which Huber's regression finds first."""
    basis = np.linalg.qr(design)[0]
    products = (basis[:, :, None] * basis[:, None]).reshape(len(basis), -1)
    centred, known, means = centre_known(values)
    weights = 1.0 * known
    for _ in range(_ROUNDS):
        mads = _in_mads(_solve(basis, products, centred, weights)[0], known, basis.shape[1])
        weights = known / np.maximum(mads / _HUBER, 1)
    kept = known & (mads < _GROSS_MADS)
    residuals, inverse = _solve(basis, products, centred, 1.0 * kept)
    leverage = products @ inverse.reshape(len(inverse), -1).T
    df = kept.sum(axis=0) - np.round((leverage * kept).sum(axis=0))
    squares = (residuals**2 * kept).sum(axis=0)
    spread = np.where(kept, 1 - leverage, 1 + leverage)
    spread[~known | (spread < 1e-6)] = np.nan
    with np.errstate(divide="ignore", invalid="ignore"):
        others = squares - kept * residuals**2 / spread
        # Small counts may fit exactly without one visit, which says nothing about that visit.
        noise = np.where(others > _ROUNDING_SHARE * squares, others, np.nan) / (df - kept)
        z = residuals / np.sqrt(spread * noise)
    # The residuals of a measure that the model fits exactly are only rounding errors.
    is_exact = squares <= 1e-16 * (centred**2 + known * means**2).sum(axis=0)
    z[:, (df < 3) | is_exact] = np.nan
    residuals = np.where(known, residuals * ~(is_exact & kept), np.nan)
    return Residuals(residuals, np.where(np.isfinite(z), z, np.nan), df - 1)


def far_from_model(z: Array, df: Array) -> Array:
    """Scores beyond 4 that would arise anywhere in the table in under 1% of normal cohorts."""
    tail = _FALSE_ALARMS / 2 / max(np.isfinite(z).sum(), 1)
    return np.abs(z) > np.fmax(-special.stdtrit(np.maximum(df, 1), tail), _LEAST_FAR_Z)
