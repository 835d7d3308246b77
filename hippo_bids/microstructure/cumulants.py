"""Weighted least squares for the cumulant expansion behind the tensor, DKI and QTI.

    ln S = ln S0 − B:D + ½ (B⊗B):C

B is the b-tensor, D the mean diffusion tensor and C the covariance of the tensors in the voxel
(Westin et al. 2016). All 9 and 81 elements are kept as unknowns and the design is reduced to its
row space. That is the pseudo-inverse, whose solution has the symmetries of the encoding.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from hippo_bids.core.gradients import GradientTable
from hippo_bids.core.image import Array
from hippo_bids.microstructure.rician import rician_mean

_RANK_TOLERANCE = 1e-4
_DETERMINED_TOLERANCE = 0.02
# Keeps the normal equations positive definite where the signal is almost zero.
_LEAST_WEIGHT = 1e-10
# Above this SNR, the noise floor adds under 0.2% to a signal.
_CLEAR_OF_FLOOR = 16.0
_FLOOR_ROUNDS = 3
_LEAST_SNR = 0.2


def cumulant_rows(btensors: Array, order: int) -> Array:
    """The coefficients of ln S0, D and, at order 2, C: shape (volumes, 10 or 91)."""
    flat = btensors.reshape(-1, 9)
    columns = [np.ones((len(flat), 1)), -flat]
    if order == 2:
        columns.append(0.5 * (flat[:, :, None] * flat[:, None, :]).reshape(-1, 81))
    return np.hstack(columns)


def cumulant_signal(
    gradients: GradientTable, tensor: Array, covariance: Array | None = None
) -> Array:
    """S/S0 (voxels, volumes) of tensors (voxels, 3, 3) and covariances (voxels, 3, 3, 3, 3)."""
    rows = cumulant_rows(gradients.btensors(), 2)
    log_signal = np.reshape(tensor, (-1, 9)) @ rows[:, 1:10].T
    if covariance is not None:
        log_signal = log_signal + np.reshape(covariance, (-1, 81)) @ rows[:, 10:].T
    return np.exp(log_signal)


@dataclass(frozen=True, eq=False)
class CumulantFit:
    """``tensor`` (voxels, 3, 3) in mm²/s; ``covariance`` (voxels, 9, 9), empty at order 1."""

    tensor: Array
    covariance: Array
    s0: Array
    residual: Array


class CumulantDesign:
    """The design of one gradient table, in an orthonormal basis of what it determines."""

    def __init__(self, gradients: GradientTable, order: int) -> None:
        self.bval_scale = float(gradients.bvals.max())
        rows = cumulant_rows(gradients.btensors() / self.bval_scale, order)
        left, singular, right = np.linalg.svd(rows, full_matrices=False)
        self.rank = int(np.sum(singular > _RANK_TOLERANCE * singular[0]))
        self.basis = np.ascontiguousarray(left[:, : self.rank])
        self._row_space = right[: self.rank]
        self.to_cumulants = self._row_space / singular[: self.rank, None]
        first, second = np.triu_indices(self.rank)
        self._products = self.basis[:, first] * self.basis[:, second]
        self._unpack = np.empty((self.rank, self.rank), dtype=int)
        self._unpack[first, second] = self._unpack[second, first] = np.arange(len(first))

    def determines(self, combinations: Array) -> bool:
        """Whether the data determine these linear combinations (n, 10 or 91) of the unknowns."""
        unseen = combinations - combinations @ self._row_space.T @ self._row_space
        share = np.linalg.norm(unseen, axis=1) / np.linalg.norm(combinations, axis=1)
        return bool(share.max() < _DETERMINED_TOLERANCE)

    def solve(self, signals: Array) -> tuple[Array, Array]:
        """The coefficients of ``basis`` and the normal matrices of each voxel.

        The weights are the squared signals that an unweighted fit predicts (Veraart et al. 2013).
        Samples of zero or less have no logarithm and take the voxel's smallest positive value.
        """
        if signals.size and signals.min() <= 0:
            least = np.where(signals > 0, signals, np.inf).min(axis=1, keepdims=True)
            signals = np.maximum(signals, least)
        log_signals = np.log(signals)
        predicted = log_signals @ self.basis @ self.basis.T
        predicted -= predicted.max(axis=1, keepdims=True)
        weights = np.maximum(np.exp(2 * predicted), _LEAST_WEIGHT)
        normal = np.take(weights @ self._products, self._unpack, axis=1)
        moments = (weights * log_signals) @ self.basis
        return np.linalg.solve(normal, moments[:, :, None])[:, :, 0], normal

    def without_floor(self, signals: Array, noise_sd: Array) -> Array:
        """The signals minus the Rician bias that the fit itself predicts for them.

        Inverting each sample would fail for those that noise has put below the floor.
        """
        low = np.flatnonzero((signals < _CLEAR_OF_FLOOR * noise_sd).any(axis=1))
        low = low[(noise_sd[low] > 0).all(axis=1)]
        measured, noise_sd, corrected = signals[low], noise_sd[low], signals.copy()
        for _ in range(_FLOOR_ROUNDS * bool(low.size)):
            snr = np.nan_to_num(np.exp(self.solve(corrected[low])[0] @ self.basis.T) / noise_sd)
            snr = np.minimum(snr, _CLEAR_OF_FLOOR)
            bias = noise_sd * (rician_mean(snr) - snr)
            corrected[low] = np.maximum(
                measured - bias, np.minimum(measured, _LEAST_SNR * noise_sd)
            )
        return corrected

    def evaluate(self, signals: Array, coefficients: Array) -> CumulantFit:
        cumulants = coefficients @ self.to_cumulants
        s0 = np.exp(cumulants[:, 0])
        errors = signals - np.exp(coefficients @ self.basis.T)
        side = 9 if cumulants.shape[1] > 10 else 0
        return CumulantFit(
            cumulants[:, 1:10].reshape(-1, 3, 3) / self.bval_scale,
            cumulants[:, 10:].reshape(len(signals), side, side) / self.bval_scale**2,
            s0,
            np.sqrt(np.einsum("vm,vm->v", errors, errors) / signals.shape[1]) / s0,
        )

    def fit(self, signals: Array) -> CumulantFit:
        return self.evaluate(signals, self.solve(signals)[0])
