"""The mean pose of a shell relative to shells of other contrasts.

Two estimates are combined by their variances: the registration of the shells' mean images, and the
assumption that a head moves little from one volume to the next.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from hippo_bids.core.image import Array, transform_points
from hippo_bids.diffusion.motion.fit import Lattice
from hippo_bids.imaging.interpolation import evaluate_spline, spline_coefficients
from hippo_bids.imaging.rigid import rigid_derivatives, rigid_matrices

_DETAIL_VOXELS = 1.2
# On real heads the error across contrasts is about 2.5 times what the residuals suggest.
_MODEL_ERROR = 2.5**2
_LEAST_STEP_SD_MM = 0.05
_FEWEST_FOR_REGRESSION = 8


@dataclass(frozen=True, eq=False)
class Offset:
    """Six rigid parameters and their variances."""

    value: Array
    variance: Array


def moved(lattice: Lattice, values: Array, offset: Array) -> Array:
    points = transform_points(rigid_matrices(offset[None], lattice.centre_mm)[0], lattice.points_mm)
    spline = spline_coefficients(lattice.volume(values))
    return evaluate_spline(spline, lattice.grid.to_voxel(points))


def registered_offset(
    lattice: Lattice, mean: Array, guides: Sequence[Array], valid: Array, start: Array
) -> Offset:
    """Register a mean image to its regression on aligned ones, the nearest in contrast last.

    Only fine detail counts, and ``valid`` should keep clear of the brain's surface: the CSF
    there, bright at b=0 alone, lies mostly on top and would bias it by a millimetre or more.
    """
    floor = 1e-3 * np.abs(guides[-1][valid]).mean()

    def blurred(values: Array, sigma: float = _DETAIL_VOXELS) -> Array:
        return lattice.smoothed(values, np.ones(len(values), bool), sigma)

    def detail(values: Array) -> Array:
        return values / np.maximum(blurred(values), 1e-3 * np.abs(values[valid]).mean()) - 1

    nearest = guides[-1]
    relative = nearest / np.maximum(lattice.smoothed(nearest, valid, 5.0), floor)
    knots = np.percentile(relative[valid], [0, 10, 25, 45, 65, 80, 92, 100])
    rough = [np.interp(relative, knots, corner) for corner in np.eye(len(knots))[1:]]
    # Edge strength lets a border lie further in or out, on all sides alike, in another contrast.
    rough += [
        np.linalg.norm(lattice.gradient(image), axis=1) / np.maximum(blurred(nearest), floor)
        for image in (nearest, blurred(nearest, 1.5))
    ]
    rough.append(detail(nearest))
    columns = [detail(nearest), *(part - blurred(part) for part in rough), np.ones(len(mean))]
    # Over the target's own shading, the guides mix as linearly as the tissues do.
    shading = np.maximum(blurred(moved(lattice, mean, start)), 1e-3 * np.abs(mean[valid]).mean())
    columns += [(guide - blurred(guide)) / shading for guide in guides]

    offset, weights, fixed_columns = start, valid * 1e3, np.column_stack(columns).astype("f4")
    for iteration in range(12):
        target = detail(moved(lattice, mean, offset))
        rigid = rigid_derivatives(lattice.gradient(target), lattice.offsets_mm)
        design = np.hstack([rigid, fixed_columns])
        (fit,), covariance = lattice.regress(design, target[:, None], weights)
        weights = lattice.weights((target - design @ fit.astype("f4")) ** 2, valid, 1.0)
        offset = offset - np.clip(fit[:6], -3, 3)
        if iteration and np.abs(fit[:6]).max() < 0.02:
            break
    return Offset(offset, _MODEL_ERROR * np.diag(covariance)[:6])


def eddy_shifts(directions: Array, shifts_mm: Array) -> Array:
    """The part of the phase-encoding shifts that is linear in the gradient, if significant."""
    count = len(directions)
    if count < _FEWEST_FOR_REGRESSION:
        return np.zeros(count)
    centred, shifts = directions - directions.mean(axis=0), shifts_mm - shifts_mm.mean()
    slopes = np.linalg.lstsq(centred, shifts, rcond=0.05)[0]
    explained, left = np.sum((centred @ slopes) ** 2), np.sum((shifts - centred @ slopes) ** 2)
    chance = special.fdtrc(3, count - 4, explained / 3 / max(left / (count - 4), 1e-12))
    return directions @ slopes if chance < 1e-3 else np.zeros(count)


def continuous_offset(differences: Array, steps: Array) -> Offset:
    """The offset that makes a set's poses continuous with those of its neighbours in time.

    ``differences`` (n, 6) are those to aligned neighbours, and ``steps`` (m, 6) the movements from
    one of the set's own volumes to the next.
    """
    variance = np.mean(steps**2, axis=0) if len(steps) > 2 else np.full(6, 0.3**2)
    variance = np.maximum(np.maximum(variance, differences.var(axis=0)), _LEAST_STEP_SD_MM**2)
    return Offset(differences.mean(axis=0), variance / max(1, len(differences) / 2))


def combined(registered: Offset, expected: Offset | None) -> Array:
    """The variance-weighted mean. A head can jump, so in a clear conflict the registration wins."""
    expected = expected or Offset(np.zeros(6), np.zeros(6))
    surprise = registered.value - expected.value
    variance = np.maximum(expected.variance, surprise**2 - 4 * registered.variance)
    return expected.value + surprise * variance / (variance + registered.variance)
