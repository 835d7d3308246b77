"""The off-resonance field under which two differently distorted images agree."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise
from operator import call
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, cg

from hippo_bids.core.image import Array, Grid, Image
from hippo_bids.core.threads import ordered_map
from hippo_bids.diffusion.distortion.splines import Roughness, SplineBasis
from hippo_bids.imaging.downsample import Reducer, reduced
from hippo_bids.imaging.filters import gaussian
from hippo_bids.imaging.interpolation import evaluate_spline, is_inside, spline_coefficients
from hippo_bids.imaging.rigid import rigid_derivatives, rigid_matrices

# The field folds the image at a slope of 1.
_STEEPEST_SLOPE = 0.85
_FOLDING_PENALTY = 100.0
_CG_ITERATIONS = 20
_TRUST_BLUR_MM = 3.0
_TOLERATED_MISFIT = 0.12
_GAIN_KNOT_MM = 30.0
_GAIN_STIFFNESS = 0.002
# Set by the image alone, so that the number of threads cannot change the order of a sum.
_POINTS_PER_SLAB = 160_000


@dataclass(frozen=True, eq=False)
class View:
    """A 3D image, the pose (head frame to its world) and its shift per Hz in its world."""

    image: Image
    pose: Array
    shift_mm_per_hz: Array


@dataclass(frozen=True)
class Level:
    """One step from coarse to fine; a ``voxel_mm`` of 0 keeps the images' own voxels.

    With ``rigid``, the second view's pose is fitted too.

    ``stiffness`` weighs the field's squared slope, and its squared curvature over ``knot_mm``,
    against the squared difference of the images relative to their local brightness.
    """

    voxel_mm: float
    knot_mm: float
    stiffness: float
    iterations: int
    rigid: bool = False


class _Unwarper:
    """One view, corrected at fixed points for a displacement of ``unit_mm`` per Hz."""

    def __init__(self, view: View, level: Level, grid: Grid, unit_mm: float) -> None:
        image = reduced(view.image, level.voxel_mm)
        is_native = image.grid.shape == view.image.grid.shape
        self.grid, self.spline = image.grid, spline_coefficients(image.data, is_native)
        to_voxel = np.linalg.inv(image.affine[:3, :3])
        self.shift = (to_voxel @ view.shift_mm_per_hz / unit_mm).astype(np.float32)
        axes = view.pose[:3, :3] @ (grid.affine[:3, :3] / grid.voxel_size_mm)
        along = axes.T @ view.shift_mm_per_hz / unit_mm
        self.axes = {axis: float(part) for axis, part in enumerate(along) if abs(part) > 0.1}

    def indices(self, points: Array, pose: Array, displacement: Array) -> Array:
        to_voxel = np.linalg.solve(self.grid.affine, pose).astype(np.float32)
        return (
            to_voxel[:3, :3] @ points.T + to_voxel[:3, 3:] + self.shift[:, None] * displacement
        ).T

    def jacobian(self, slopes: dict[int, Array]) -> Array:
        return sum((part * slopes[axis] for axis, part in self.axes.items()), np.ones(1, "f4"))

    def slope(self, indices: Array, step: Array) -> Array:
        if not step.any():
            return np.zeros(len(indices), np.float32)
        ahead, behind = (evaluate_spline(self.spline, indices + s * step) for s in (0.5, -0.5))
        return ahead - behind


@dataclass(frozen=True, eq=False)
class _Linearisation:
    """Derivatives of the residual at each point, and the stiffness of the barrier to folding.

    ``factors`` are by the displacement (key None) and by its slope along each axis.
    """

    factors: dict[int | None, Array]
    by_gain: Array
    by_motion: Array
    barriers: dict[int, Array]


class _Slab:
    """The linearised problem in some rows of the grid: work that fits one thread and its cache."""

    def __init__(self, problem: _Problem, whole: _Linearisation, rows: slice) -> None:
        plane = math.prod(problem.grid.shape[1:])
        self.points = slice(rows.start * plane, rows.stop * plane)
        self.basis, field = problem.basis.slab(rows)
        self.gain_basis, gain = problem.gain_basis.slab(rows)
        gain = slice(gain.start + problem.parts[0], gain.stop + problem.parts[0])
        self.unknowns = (field, gain, slice(problem.parts[1], None))
        self.factors = {key: values[self.points] for key, values in whole.factors.items()}
        self.barriers = {axis: values[self.points] for axis, values in whole.barriers.items()}
        self.by_gain, self.by_motion = whole.by_gain[self.points], whole.by_motion[:, self.points]

    def adjoint(self, residual: Array, slopes: dict[int, Array]) -> list[Array]:
        """A share of each of ``unknowns``; that of the motion is empty unless it is fitted."""
        total = self.basis.collect(self.factors[None] * residual)
        for axis, barrier in self.barriers.items():
            total += self.basis.collect(
                self.factors[axis] * residual + barrier * slopes[axis], axis
            )
        return [total, self.gain_basis.collect(self.by_gain * residual), self.by_motion @ residual]

    def normal(self, change: Array) -> list[Array]:
        coefficients, log_gain, motion = (change[part] for part in self.unknowns)
        slopes = {axis: self.basis.expand(coefficients, axis) for axis in self.barriers}
        residual = self.factors[None] * self.basis.expand(coefficients)
        residual += self.by_gain * self.gain_basis.expand(log_gain)
        for axis, slope in slopes.items():
            residual += self.factors[axis] * slope
        if len(self.by_motion):
            residual += motion @ self.by_motion
        return self.adjoint(residual, slopes)

    def diagonal(self) -> list[Array]:
        own = self.basis.collect(self.factors[None] ** 2, power=2)
        for axis, barrier in self.barriers.items():
            own += self.basis.collect(self.factors[axis] ** 2 + barrier, axis, power=2)
        gain = 8 * self.gain_basis.collect(self.by_gain**2, power=2)
        return [own, gain, np.sum(self.by_motion**2, 1)]


class _Problem:
    """Unknowns: splines of the displacement (mm) and of the second view's log gain; its motion."""

    def __init__(
        self,
        views: tuple[View, View],
        grid: Grid,
        weight: Image,
        level: Level,
        unit_mm: float,
        threads: int,
    ) -> None:
        reducer = Reducer(grid, level.voxel_mm)
        slab_count = min(
            math.ceil(math.prod(reducer.grid.shape) / _POINTS_PER_SLAB), reducer.grid.shape[0]
        )
        edges = np.linspace(0, reducer.grid.shape[0], slab_count + 1).astype(int)
        self.slab_rows = [slice(start, stop) for start, stop in pairwise(edges)]
        self.threads = threads
        self.basis = SplineBasis(grid, level.knot_mm, reducer.grid)
        self.gain_basis = SplineBasis(grid, _GAIN_KNOT_MM, reducer.grid)
        self.parts = np.cumsum([self.basis.count, self.gain_basis.count])
        self.points = reducer.grid.points_mm().reshape(-1, 3).astype(np.float32, order="F")
        self.centre = self.points.mean(axis=0, dtype=float)
        self.views, self.rigid = views, level.rigid
        self.unwarpers = [_Unwarper(view, level, grid, unit_mm) for view in views]
        self.reach = {
            axis: max(abs(unwarper.axes.get(axis, 0)) for unwarper in self.unwarpers)
            for axis in sorted({*self.unwarpers[0].axes, *self.unwarpers[1].axes})
        }
        self.grid = reducer.grid
        self.prior_weight = self.weight = reducer(weight.data).ravel()
        self.point_weight = 1 / reducer.grid.voxel_volume_mm3
        self.roughness = [
            Roughness(basis.shape, stiffness * self.point_weight)
            for basis, stiffness in (
                (self.basis, level.stiffness * level.knot_mm),
                (self.gain_basis, _GAIN_STIFFNESS * _GAIN_KNOT_MM**3),
            )
        ]
        # A translation along the views' relative shift is the same as a constant field.
        first, second = (view.pose[:3, :3].T @ view.shift_mm_per_hz for view in views)
        self.free_motion = np.eye(6, dtype=np.float32)
        self.free_motion[:3, :3] -= np.outer(*[first - second] * 2) / np.sum((first - second) ** 2)

    def penalty(self, unknowns: Array) -> Array:
        """Half the gradient of the penalty on rough splines and on large movements."""
        *splines, motion = np.split(unknowns, self.parts)
        rough = (form(spline) for form, spline in zip(self.roughness, splines, strict=True))
        return np.concatenate([*rough, self.point_weight * motion], dtype=np.float32)

    def _penalty_diagonal(self) -> Array:
        parts = [*(form.diagonal() for form in self.roughness), np.full(6, self.point_weight)]
        return np.concatenate(parts, dtype=np.float32)

    def ignore_unseen(self, coefficients: Array) -> None:
        """Give no weight to points outside either field of view."""
        displacement = self.basis.expand(coefficients)
        for unwarper, view in zip(self.unwarpers, self.views, strict=True):
            indices = unwarper.indices(self.points, view.pose, displacement)
            self.prior_weight *= is_inside(indices, unwarper.grid.shape)

    def reweigh(self) -> float:
        """Down-weight CSF, which flows, and regions that fit badly. Returns the new cost."""

        def blurred(values: Array) -> Array:
            sigma = _TRUST_BLUR_MM / self.grid.voxel_size_mm
            return gaussian(values.reshape(self.grid.shape), sigma, truncate=2).ravel()

        first, second = (
            gain * values * jacobian * self.prior_weight
            for gain, (_, values, jacobian) in zip(self.gains, self.samples, strict=True)
        )
        trust = np.maximum(blurred(np.maximum(first, -second)), 1) ** -2
        trust /= np.sqrt(1 + blurred((trust * (first + second)) ** 2) / _TOLERATED_MISFIT**2)
        self.weight = trust * self.prior_weight
        return self._cost()

    def pose(self, motion: Array) -> Array:
        change = rigid_matrices((self.free_motion @ motion)[None], self.centre)[0]
        return self.views[1].pose @ change

    def evaluate(self, unknowns: Array) -> float:
        """The cost. Leaves behind what :meth:`step` needs."""
        coefficients, log_gain, motion = np.split(unknowns, self.parts)
        displacement = self.basis.expand(coefficients)
        self.slopes = {axis: self.basis.expand(coefficients, axis) for axis in self.reach}
        self.gains = (np.float32(1), -np.exp(self.gain_basis.expand(log_gain)))
        poses = (self.views[0].pose, self.pose(motion))

        def sample(view: int) -> tuple[Array, Array, Array]:
            unwarper = self.unwarpers[view]
            indices = unwarper.indices(self.points, poses[view], displacement)
            values = evaluate_spline(unwarper.spline, indices)
            return indices, values, unwarper.jacobian(self.slopes)

        self.samples = list(ordered_map(sample, range(2), self.threads))
        self.difference = np.zeros_like(displacement)
        for gain, (_, values, jacobian) in zip(self.gains, self.samples, strict=True):
            self.difference += gain * values * jacobian
        self.excess = {
            axis: slope - np.clip(slope, -_STEEPEST_SLOPE / reach, _STEEPEST_SLOPE / reach)
            for (axis, reach), slope in zip(self.reach.items(), self.slopes.values(), strict=True)
        }
        folding = sum(np.square(excess, dtype=float).sum() for excess in self.excess.values())
        roughness = np.sum(unknowns * self.penalty(unknowns), dtype=float)
        self.irregularity = roughness + _FOLDING_PENALTY * folding
        return self._cost()

    def _cost(self) -> float:
        self.residual = self.weight * self.difference
        return float(np.square(self.residual, dtype=float).sum() + self.irregularity)

    def _linearise(self) -> _Linearisation:
        def slope_along_shift(view: int) -> Array:
            return self.unwarpers[view].slope(self.samples[view][0], self.unwarpers[view].shift)

        factors = {key: np.zeros_like(self.residual) for key in (None, *self.reach)}
        for view, slope in enumerate(ordered_map(slope_along_shift, range(2), self.threads)):
            unwarper, scale = self.unwarpers[view], self.gains[view] * self.weight
            indices, values, jacobian = self.samples[view]
            factors[None] += scale * jacobian * slope
            for axis, part in unwarper.axes.items():
                factors[axis] += scale * part * values
        by_motion = np.zeros((0, len(values)), np.float32)
        if self.rigid:
            steps = np.linalg.solve(unwarper.grid.affine, self.views[1].pose)[:3, :3].T
            gradient = np.column_stack([unwarper.slope(indices, step) for step in steps])
            derivatives = rigid_derivatives(gradient, self.points - self.centre) @ self.free_motion
            by_motion = np.ascontiguousarray(derivatives.T * scale * jacobian, dtype=np.float32)
        barriers = {a: np.float32(_FOLDING_PENALTY) * (e != 0) for a, e in self.excess.items()}
        return _Linearisation(factors, scale * values * jacobian, by_motion, barriers)

    def step(self, unknowns: Array) -> Array:
        """The Gauss–Newton step from the point last evaluated, by conjugate gradients."""
        linearisation = self._linearise()
        slabs = [_Slab(self, linearisation, rows) for rows in self.slab_rows]

        def summed(penalty: Callable[[], Array], share: Callable[[_Slab], list[Array]]) -> Array:
            calls: list[Callable[[], Any]] = [penalty, *(partial(share, slab) for slab in slabs)]
            total, *shares = ordered_map(call, calls, min(self.threads, len(slabs)))
            for slab, parts in zip(slabs, shares, strict=True):
                for place, values in zip(slab.unknowns, parts, strict=True):
                    total[place][: len(values)] += values
            return total

        def normal(change: Array) -> Array:
            return summed(lambda: self.penalty(change), lambda slab: slab.normal(change))

        def slope_in(slab: _Slab) -> list[Array]:
            excess = {axis: values[slab.points] for axis, values in self.excess.items()}
            return slab.adjoint(self.residual[slab.points], excess)

        diagonal = summed(self._penalty_diagonal, _Slab.diagonal)
        diagonal[-6:] += 0.01 * diagonal[-6:].mean()
        return cg(
            LinearOperator((len(diagonal),) * 2, normal, dtype=np.float32),
            -summed(lambda: self.penalty(unknowns), slope_in),
            M=sparse.diags_array(1 / diagonal),
            rtol=1e-3,
            maxiter=_CG_ITERATIONS * (2 if self.rigid else 1),
        )[0]


@dataclass(frozen=True, eq=False)
class Estimate:
    """The field and the second view's log gain on one grid of the head frame, and its pose."""

    field_hz: Image
    log_gain: Array
    pose: Array

    @classmethod
    def initial(cls, grid: Grid, pose: Array) -> Estimate:
        zeros = np.zeros(grid.shape, np.float32)
        return cls(Image(zeros, grid.affine), zeros, pose)


def refine_field(
    start: Estimate, first: View, second: View, weight: Image, level: Level, threads: int = 1
) -> Estimate:
    """Minimise Σ weight² · (C₁ − gain · C₂)² + roughness, where a corrected image is

        C(y) = I(pose · y + field(y) · shift) · (1 + shift · ∇field(y))

    (Andersson et al. 2003, NeuroImage 20:870), with a penalty on slopes that come near folding
    (Ruthotto et al. 2012, Phys Med Biol 57:5715). The second view may be an undistorted one. The
    gain is a very smooth field, so that a difference in bias is not explained by displacement.
    ``weight`` is about one over the tissue's brightness, and zero where nothing should count.
    """
    grid = start.field_hz.grid
    unit_mm = max(float(np.linalg.norm(view.shift_mm_per_hz)) for view in (first, second))
    views = (first, replace(second, pose=start.pose))
    problem = _Problem(views, grid, weight, level, unit_mm, threads)
    basis, gain_basis = (SplineBasis(grid, mm, grid) for mm in (level.knot_mm, _GAIN_KNOT_MM))
    coefficients = basis.fit(start.field_hz.data * unit_mm)
    problem.ignore_unseen(coefficients)
    unknowns = np.concatenate([coefficients, gain_basis.fit(start.log_gain), np.zeros(6, "f4")])
    problem.evaluate(unknowns)
    for _ in range(level.iterations):
        cost = problem.reweigh()
        change = problem.step(unknowns)
        for length in (1, 0.4, 0.15, 0.05):
            if problem.evaluate(unknowns + length * change) < cost:
                unknowns = unknowns + length * change
                break
        else:
            break
    coefficients, log_gain, motion = np.split(unknowns, problem.parts)
    return Estimate(
        start.field_hz.with_data(basis.expand(coefficients).reshape(grid.shape) / unit_mm),
        gain_basis.expand(log_gain).reshape(grid.shape),
        problem.pose(motion),
    )
