"""The overlap of acquired voxels with the smaller voxels of a grid of any orientation."""

from __future__ import annotations

from itertools import product

import numpy as np
from scipy import sparse

from hippo_bids.core.image import Array, Grid

# A voxel that reaches further than this beyond the fine grid says little about what is inside.
_LEAST_COVERAGE = 0.6
# Of averaging after spreading; 1/8 is reached when voxels are halved and offset on every axis.
_LOWEST_EIGENVALUE = 0.11


def overlaps(coarse: Grid, fine: Grid) -> sparse.csr_array:
    """The share (coarse voxels, fine voxels) of each fine voxel that lies in each coarse one.

    Exact for parallel grids. A tilted voxel is taken as an upright one of the same variance.
    """
    centres = coarse.to_voxel(fine.points_mm().reshape(-1, 3))
    widths = np.linalg.norm(np.linalg.solve(coarse.affine, fine.affine)[:3, :3], axis=1)
    along_axes = []
    for centre, width, size in zip(centres.T, widths, coarse.shape, strict=True):
        low, high = centre - width / 2, centre + width / 2
        cells = np.floor(low + 0.5).astype(np.int32) + np.arange(np.ceil(width) + 1)[:, None]
        shares = (np.minimum(high, cells + 0.5) - np.maximum(low, cells - 0.5)) / width
        shares = np.where((cells >= 0) & (cells < size) & (shares > 1e-3), shares, 0)
        along_axes.append(list(zip(cells.astype(np.int32), shares.astype(np.float32), strict=True)))
    rows, columns, values = [], [], []
    for (x, share_x), (y, share_y), (z, share_z) in product(*along_axes):
        share = share_x * share_y * share_z
        hit = np.flatnonzero(share).astype(np.int32)
        rows.append(np.ravel_multi_index((x[hit], y[hit], z[hit]), coarse.shape).astype(np.int32))
        columns.append(hit)
        values.append(share[hit])
    entries = (np.concatenate(values), (np.concatenate(rows), np.concatenate(columns)))
    return sparse.csr_array(entries, shape=(np.prod(coarse.shape), len(centres)))


class Footprints:
    """Averaging onto the ``known`` voxels of a coarse grid, and its least-squares inverse."""

    def __init__(self, coarse: Grid, known: Array, fine: Grid) -> None:
        shares = overlaps(coarse, fine)
        self._known = np.flatnonzero(known)
        reach = shares[self._known].sum(axis=0)
        self.covered = (reach >= 0.5).reshape(fine.shape)
        normalise = sparse.diags_array((1 / np.maximum(reach, 1e-6)).astype(np.float32))
        self._upsample = sparse.csr_array(normalise @ shares[self._known].T)

        fine_counts = shares.sum(axis=1)
        coverage = fine_counts * fine.voxel_volume_mm3 / coarse.voxel_volume_mm3
        self.constrained = np.flatnonzero(known.ravel() & (coverage >= _LEAST_COVERAGE))
        shares = shares[self.constrained]
        self._average = sparse.csr_array(
            sparse.diags_array(1 / fine_counts[self.constrained]) @ shares
        )
        self._spread = sparse.csr_array(shares.T)
        self._round_trip = sparse.csr_array(self._average @ self._spread)

    def upsample(self, measured: Array) -> Array:
        """Nearest-neighbour upsampling; a fine voxel that straddles a border takes both sides."""
        return (self._upsample @ measured.ravel()[self._known]).reshape(self.covered.shape)

    def average(self, fine: Array) -> Array:
        """The mean of the fine voxels within each ``constrained`` voxel."""
        return self._average @ fine.ravel()

    def make_consistent(self, fine: Array, measured: Array, steps: int) -> Array:
        """Add back the difference between each acquired voxel and the mean of its fine voxels.

        Where acquired voxels share fine ones, one addition leaves a remainder. Chebyshev iteration
        halves it with each step, on the coarse grid alone.
        """
        residual = measured.ravel()[self.constrained] - self.average(fine)
        centre, radius = (1 + _LOWEST_EIGENVALUE) / 2, (1 - _LOWEST_EIGENVALUE) / 2
        step, ratio = residual / centre, radius / centre
        total = step.copy()
        for _ in range(steps - 1):
            residual -= self._round_trip @ step
            previous, ratio = ratio, 1 / (2 * centre / radius - ratio)
            step = ratio * previous * step + 2 * ratio / radius * residual
            total += step
        return fine + (self._spread @ total).reshape(fine.shape)
