"""Displacement by gradient non-linearity, from a coil's spherical-harmonic coefficients."""

from __future__ import annotations

import math
from collections.abc import Iterable

import numpy as np
from scipy import special

from hippo_bids.core.image import Array, Grid, Image
from hippo_bids.imaging.interpolation import evaluate_spline, spline_coefficients
from hippo_bids.imaging.resample import sample

# A coefficient: gradient axis (0 to 2), degree n, order m, and the factors of cos mφ and sin mφ.
Term = tuple[int, int, int, float, float]

# The coil's axes, for a person lying head first and supine, point left, anterior and inferior.
_RAS_TO_COIL = np.array([-1.0, 1.0, -1.0])
_LATTICE_MM = 6.0
_MARGIN_MM = 40.0


def harmonic_displacement(terms: Iterable[Term], radius_mm: float, points_mm: Array) -> Array:
    """How far from its true place (n, 3) a point is imaged, in millimetres of the scanner's RAS.

        d = R₀ Σ (r / R₀)ⁿ (A cos mφ + B sin mφ) · N · Pₙᵐ(cos θ)

    with Siemens' N = (−1)ᵐ √((2n + 1)(n − m)! / (2 (n + m)!)) for m > 0, else 1 (Janke et al. 2004,
    Magn Reson Med 52:115; the conventions are those of gradunwarp).
    """
    x, y, z = (points_mm * _RAS_TO_COIL).T
    distance = np.maximum(np.sqrt(x * x + y * y + z * z), 1e-9)
    azimuth = np.arctan2(y, x)
    displacement = np.zeros((len(x), 3))
    for axis, degree, order, cosine, sine in terms:
        ratio = math.factorial(degree - order) / math.factorial(degree + order)
        norm = (-1) ** order * math.sqrt((2 * degree + 1) * ratio / 2) if order else 1.0
        angular = cosine * np.cos(order * azimuth) + sine * np.sin(order * azimuth)
        angular *= norm * special.lpmv(order, degree, np.clip(z / distance, -1, 1))
        displacement[:, axis] += radius_mm * (distance / radius_mm) ** degree * angular
    return displacement * _RAS_TO_COIL


class Coil:
    """The displacement, tabulated once over the region that holds ``grids``."""

    def __init__(self, terms: Iterable[Term], radius_mm: float, grids: Iterable[Grid]) -> None:
        corners_mm = np.concatenate([grid.corners_mm() for grid in grids])
        low, high = corners_mm.min(axis=0) - _MARGIN_MM, corners_mm.max(axis=0) + _MARGIN_MM
        affine = np.diag([_LATTICE_MM] * 3 + [1.0])
        affine[:3, 3] = np.floor(low / _LATTICE_MM) * _LATTICE_MM
        self._grid = Grid(tuple(int(size) + 2 for size in (high - low) / _LATTICE_MM), affine)
        table = harmonic_displacement(terms, radius_mm, self._grid.points_mm().reshape(-1, 3))
        self._splines = [spline_coefficients(part.reshape(self._grid.shape)) for part in table.T]

    def __call__(self, points_mm: Array) -> Array:
        indices = self._grid.to_voxel(points_mm)
        return np.column_stack([evaluate_spline(spline, indices) for spline in self._splines])

    def true_positions(self, imaged_mm: Array) -> Array:
        points = imaged_mm
        for _ in range(5):
            points = imaged_mm - self(points)
        return points

    def corrected(self, image: Image) -> Image:
        points = image.grid.points_mm().reshape(-1, 3)
        values = sample(image, points + self(points), fill=0.0)
        return image.with_data(values.reshape(image.grid.shape))

    def b_value_error(self, point_mm: Array) -> float:
        """The largest relative error of the b-value at one point, over all directions."""
        slopes = self(point_mm + np.eye(3)) - self(point_mm - np.eye(3))
        gains = np.linalg.svd(np.eye(3) + slopes / 2, compute_uv=False)
        return float(np.abs(gains**2 - 1).max())
