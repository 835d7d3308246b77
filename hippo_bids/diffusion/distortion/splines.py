"""Smooth fields as sums of cubic B-splines."""

from __future__ import annotations

import copy
import math

import numpy as np
from scipy import sparse
from scipy.interpolate import BSpline

from hippo_bids.core.image import Array, Grid
from hippo_bids.imaging.filters import along_axes


class SplineBasis:
    """Cubic B-splines over ``grid``, evaluated on ``points``, a parallel grid."""

    def __init__(self, grid: Grid, knot_mm: float, points: Grid) -> None:
        to_grid = np.linalg.solve(grid.affine, points.affine)
        self.values, self.slopes = [], []
        for axis, (size, voxel_mm) in enumerate(zip(grid.shape, grid.voxel_size_mm, strict=True)):
            spans = int(np.ceil(size * voxel_mm / knot_mm - 1e-3))
            knots = (np.arange(-3, spans + 4) - spans / 2) * knot_mm
            spline = BSpline(knots, np.eye(spans + 3), 3)
            indices = to_grid[axis, 3] + to_grid[axis, axis] * np.arange(points.shape[axis])
            positions = (indices - (size - 1) / 2) * voxel_mm
            self.values.append(spline(positions).astype(np.float32))
            self.slopes.append(spline(positions, 1).astype(np.float32))

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(matrix.shape[1] for matrix in self.values)

    @property
    def count(self) -> int:
        return math.prod(self.shape)

    def slab(self, rows: slice) -> tuple[SplineBasis, slice]:
        """The basis of some rows of the first axis, and the coefficients that reach them."""
        first, last = np.flatnonzero(self.values[0][rows].any(axis=0))[[0, -1]]
        slab, reached = copy.copy(self), slice(first, last + 1)
        slab.values, slab.slopes = (
            [matrices[0][rows, reached], *matrices[1:]] for matrices in (self.values, self.slopes)
        )
        plane = self.shape[1] * self.shape[2]
        return slab, slice(first * plane, (last + 1) * plane)

    def matrices(self, slope_axis: int | None) -> list[Array]:
        return [self.slopes[a] if a == slope_axis else self.values[a] for a in range(3)]

    def expand(self, coefficients: Array, slope_axis: int | None = None) -> Array:
        """The field at the points, flat; or its slope per millimetre along one axis."""
        return along_axes(self.matrices(slope_axis), coefficients.reshape(self.shape)).ravel()

    def collect(self, values: Array, slope_axis: int | None = None, power: int = 1) -> Array:
        """The transpose of :meth:`expand`, with its entries raised to a power."""
        matrices = [m.T if power == 1 else m.T**power for m in self.matrices(slope_axis)]
        return along_axes(matrices, values.reshape([m.shape[1] for m in matrices])).ravel()

    def fit(self, volume: Array) -> Array:
        inverses = []
        for matrix in self.values:
            steps = np.diff(np.eye(matrix.shape[1]), 2, axis=0)
            inverses.append(np.linalg.solve(matrix.T @ matrix + 1e-3 * steps.T @ steps, matrix.T))
        return along_axes(inverses, volume).astype(np.float32).ravel()


class Roughness:
    """The quadratic form L + L² / 2 of a spline's coefficients, where L is their Laplacian."""

    def __init__(self, shape: tuple[int, ...], weight: float) -> None:
        self._weight, count = np.float32(weight), math.prod(shape)
        self._neighbours, diagonals, offsets = np.zeros(count, np.float32), [], []
        for axis, size in enumerate(shape):
            stride = math.prod(shape[axis + 1 :])
            places = np.arange(count) // stride % size
            for offset, is_linked in ((stride, places > 0), (-stride, places < size - 1)):
                self._neighbours += is_linked
                diagonals.append(-is_linked.astype(np.float32))
                offsets.append(offset)
        entries = (np.array([self._neighbours, *diagonals]), [0, *offsets])
        self._laplacian = sparse.dia_array(entries, shape=(count, count))

    def __call__(self, coefficients: Array) -> Array:
        slopes = self._laplacian @ coefficients
        return self._weight * (slopes + 0.5 * (self._laplacian @ slopes))

    def diagonal(self) -> Array:
        return self._weight * self._neighbours * (1.5 + 0.5 * self._neighbours)
