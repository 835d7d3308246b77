"""Linearised registration of the volumes of one shell to each other.

A registration easily mistakes diffusion contrast for motion. Here the signal at each point is a
Gaussian process over directions, with an amplitude of its own. The volumes are projected onto the
eigenvectors ("modes") of that process. Modes of high angular frequency hold little but noise and
misalignment. In the others, anisotropic points are down-weighted and local changes of intensity are
regressed out. Uncertainties are estimated from the disagreement between parts of the brain, and
parameters that the data do not support are shrunk towards zero.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numba
import numpy as np
from scipy import ndimage

from hippo_bids.core.image import Array, Image
from hippo_bids.diffusion.motion.shells import VolumeSet
from hippo_bids.diffusion.series import EDDY_TERMS
from hippo_bids.imaging.filters import gaussian
from hippo_bids.imaging.masks import interior
from hippo_bids.imaging.rigid import rigid_derivatives

PARAMETERS = 6 + EDDY_TERMS - 1  # the constant eddy term cannot be told from a translation
# The numbers of even spherical harmonics up to degrees 2, 4 and 6, less the constant.
_BAND_EDGES = (5, 14, 27)
_LARGEST_STEP_MM = 10.0
# Usual sizes of the translation, the linear terms and the quadratic terms, per unit gradient.
_EDDY_PRIOR_MM = np.array([2.0] * 4 + [0.4] * 5)
_DEEP_MM = 22.0
# Above this b-value anisotropy rivals the mean signal, and is disregarded in smaller cells.
_STRONG_WEIGHTING_S_MM2 = 3000


class Lattice:
    """The points of a coarse grid that lie in or near the brain, in spatial blocks."""

    def __init__(self, mask: Image) -> None:
        self.grid = mask.grid
        used = ndimage.binary_dilation(mask.data)
        indices = np.argwhere(ndimage.binary_dilation(used, iterations=2))
        block_size = int(np.clip((len(indices) / 200) ** (1 / 3), 3, 8))
        blocks: Any = np.ravel_multi_index(tuple(indices.T // block_size), self.grid.shape)
        order = np.argsort(blocks, kind="stable")
        self.where = tuple(indices[order].T)
        self._flat = np.ravel_multi_index(self.where, self.grid.shape)
        self._cells = {size: self._cell_numbers(size) for size in (2, 3)}
        stencil = np.array([1, -8, 0, 8, -1]) / 12
        self._slopes = [
            ndimage.correlate1d(np.eye(size, dtype="f4"), stencil, 0) for size in self.grid.shape
        ]
        self._block_starts = np.unique(blocks[order], return_index=True)[1]
        self.used = used[self.where]
        self.deep = interior(mask, _DEEP_MM)[self.where]
        self.points_mm = self.grid.to_world(indices[order])
        self.centre_mm = self.points_mm.mean(axis=0)
        self.offsets_mm = (self.points_mm - self.centre_mm).astype(np.float32)

    def _cell_numbers(self, cell_voxels: int) -> Array:
        corners: Any = np.ravel_multi_index([i // cell_voxels for i in self.where], self.grid.shape)
        return (np.cumsum(np.bincount(corners) > 0) - 1)[corners]

    def volume(self, values: Array) -> Array:
        volume = np.zeros(self.grid.shape, np.float32)
        volume.ravel()[self._flat] = values
        return volume

    def smoothed(self, values: Array, valid: Array, sigma: float) -> Array:
        pair = (values * valid, valid)
        total, weight = (gaussian(self.volume(part), sigma).take(self._flat) for part in pair)
        return total / np.maximum(weight, 1e-6)

    def gradient(self, values: Array) -> Array:
        """Per millimetre of the world, shape (n, 3)."""
        volume, (x, y, z) = self.volume(values), self._slopes
        slopes = (x @ volume.reshape(len(x), -1), y @ volume, volume @ z.T)
        along_axes = np.column_stack([slope.take(self._flat) for slope in slopes])
        return along_axes @ np.linalg.inv(self.grid.affine[:3, :3]).astype(np.float32)

    def weights(self, squared_residuals: Array, valid: Array, signal: float) -> Array:
        """The inverse of the local variance, with a floor that also serves noiseless data."""
        variance = self.smoothed(squared_residuals, valid, 0.8)
        return valid / (variance + 0.3 * np.median(variance[valid]) + (0.002 * signal) ** 2)

    def regress(
        self,
        design: Array,
        targets: Array,
        weights: Array,
        ignored: Array | None = None,
        cell_voxels: int = 3,
    ) -> tuple[Array, Array]:
        """Coefficients (targets, columns) of targets (n, targets), and their covariance.

        The covariance is scaled to the scatter between blocks, since residuals are correlated.
        Any local change in the brightness or contrast of the image ``ignored`` is disregarded.
        """
        used, count = np.flatnonzero(weights), design.shape[1]
        # Without ``ignored`` the columns may be nearly collinear, which needs double precision.
        dtype: Any = np.float64 if ignored is None else np.float32
        columns = np.empty((len(used), count + targets.shape[1]), dtype)
        columns[:, :count], columns[:, count:] = design.take(used, 0), targets.T.take(used, 1).T
        if ignored is not None:
            local = (weights[used].astype(float), ignored[used].astype(float))
            _remove_local_contrast(columns, *local, self._cells[cell_voxels][used])
        columns *= np.sqrt(weights[used], dtype=dtype)[:, None]
        blocks = np.split(columns, np.unique(np.searchsorted(used, self._block_starts)))
        products = np.array([block.T @ block[:, :count] for block in blocks], float)
        normals, moments = products[:, :count], products[:, count:]
        normal = normals.sum(axis=0)
        inverse = np.linalg.inv(normal + np.eye(count) * (1e-10 * np.trace(normal) + 1e-3))
        coefficients = moments.sum(axis=0) @ inverse
        scores = (moments - coefficients @ normals).reshape(-1, count)
        inflation = np.sum(scores @ inverse * scores) / len(coefficients) / np.sum(inverse * normal)
        return coefficients, inverse * max(inflation, 1.0)


@numba.njit(cache=True, nogil=True, fastmath={"contract"})
def _remove_local_contrast(columns: Array, weights: Array, image: Array, cells: Array) -> None:
    """Subtract from each column (n, p) its weighted regression on ``image`` within each cell."""
    count, width = 0, columns.shape[1]
    for cell in cells:
        count = max(count, cell + 1)
    totals, sums, squares = np.zeros(count), np.zeros(count), np.zeros(count)
    for point, cell in enumerate(cells):
        totals[cell] += weights[point]
        sums[cell] += weights[point] * image[point]
    offsets, slopes = np.zeros((count, width), np.float32), np.zeros((count, width), np.float32)
    contrast = np.empty(len(cells), np.float32)
    for point, cell in enumerate(cells):
        contrast[point] = image[point] - sums[cell] / totals[cell]
        squares[cell] += weights[point] * contrast[point] ** 2
    for point, cell in enumerate(cells):
        share = np.float32(weights[point] / totals[cell])
        lever = np.float32(weights[point] * contrast[point] / (squares[cell] + 1e-12))
        for k in range(width):
            offsets[cell, k] += share * columns[point, k]
            slopes[cell, k] += lever * columns[point, k]
    for point, cell in enumerate(cells):
        for k in range(width):
            columns[point, k] -= offsets[cell, k] + slopes[cell, k] * contrast[point]


@dataclass(frozen=True, eq=False)
class Samples:
    """A set's corrected volumes (volumes, n) on a lattice, and how eddy currents would act."""

    values: Array
    valid: Array
    phase_direction: Array
    eddy_terms: Array
    eddy_slopes: Array


def _mode_bands(volumes: VolumeSet) -> list[Array]:
    """Orthonormal rows that sum to zero, in bands from the smoothest over directions."""
    count = len(volumes)
    centring = np.eye(count) - 1 / count
    # The ramp separates equal eigenvalues, whose vectors would be left to rounding.
    covariance = volumes.covariance() + np.diag(np.linspace(1e-3, 2e-3, count))
    modes = np.linalg.eigh(centring @ covariance @ centring)[1].T[:0:-1]
    edges = [] if volumes.is_isotropic else [edge for edge in _BAND_EDGES if edge + 4 < count]
    return np.split(modes, edges)


def align_within(lattice: Lattice, volumes: VolumeSet, samples: Samples, current: Array) -> Array:
    """Better parameters (volumes, 14) by one Gauss–Newton step. The mean pose stays."""
    mean = samples.values.mean(axis=0)
    gradient = lattice.gradient(mean)
    eddy = samples.eddy_terms * (gradient @ samples.phase_direction.astype("f4"))[:, None]
    eddy = (eddy + samples.eddy_slopes * mean[:, None])[:, :-1] * (volumes.bval > 0)
    rigid = rigid_derivatives(gradient, lattice.offsets_mm)
    design = np.ascontiguousarray(np.column_stack([rigid, eddy]))
    bands, estimates, covariances = _mode_bands(volumes), [], []
    cell_voxels = 2 if volumes.bval > _STRONG_WEIGHTING_S_MM2 else 3
    every = np.concatenate(bands, dtype=np.float32) @ (samples.values - mean)
    edges = np.cumsum([len(modes) for modes in bands])[:-1]
    for modes, residuals in zip(bands, np.split(every, edges), strict=True):
        squares = np.einsum("mn,mn->n", residuals, residuals) / len(modes)
        weights = lattice.weights(squares, samples.valid, mean[samples.valid].mean())
        steps, covariance = lattice.regress(design, residuals.T, weights, mean, cell_voxels)
        estimates.append(modes @ current - steps)
        covariances.append(covariance)

    # Eddy currents, with the translation that they cause, are close to linear in the gradient.
    driven = np.eye(PARAMETERS)[:, 5:]
    driven[:6, 0] = [*samples.phase_direction, 0, 0, 0]
    drives = [modes @ volumes.directions for modes in bands]
    pooled, response = _shrink_estimates(estimates, covariances, drives, driven)
    updated = np.concatenate(bands).T @ pooled
    updated[:, :6] += current[:, :6].mean(axis=0)
    updated[:, 6:] += volumes.directions.mean(axis=0) @ response[:, 6:]
    return current + np.clip(updated - current, -_LARGEST_STEP_MM, _LARGEST_STEP_MM)


def _shrink_estimates(
    estimates: list[Array], covariances: list[Array], drives: list[Array], driven: Array
) -> tuple[Array, Array]:
    """Empirical Bayes: each mode's parameters, and their response (3, 14) to the gradient.

    parameters = drive · response + scatter, with the scatter taken from the highest band.
    """
    response = np.zeros((3, PARAMETERS))
    for _ in range(4):
        excess = np.mean((estimates[-1] - drives[-1] @ response) ** 2, axis=0)
        scatter = np.diag(np.maximum(excess - 2 * np.diag(covariances[-1]), 1e-4))
        precisions = [np.linalg.inv(covariance + scatter) for covariance in covariances]
        normal, evidence = np.diag(np.tile(_EDDY_PRIOR_MM**-2, 3)), np.zeros(1)
        for estimate, precision, drive in zip(estimates, precisions, drives, strict=True):
            normal += np.kron(drive.T @ drive, driven.T @ precision @ driven)
            evidence = evidence + (drive.T @ estimate @ precision @ driven).ravel()
        inverse = np.linalg.inv(normal)
        fitted = (inverse @ evidence).reshape(3, -1)
        noise = np.diag(inverse).reshape(3, -1).sum(axis=0)
        support = np.maximum(1 - noise / np.maximum(np.sum(fitted**2, axis=0), 1e-12), 0)
        response = (fitted * support) @ driven.T
    pooled = [
        drive @ response + (estimate - drive @ response) @ precision @ scatter
        for estimate, precision, drive in zip(estimates, precisions, drives, strict=True)
    ]
    return np.concatenate(pooled), response
