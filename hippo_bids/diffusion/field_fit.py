"""The off-resonance field under which two differently distorted images agree."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.interpolate import BSpline
from scipy.sparse.linalg import LinearOperator, cg

from hippo_bids.core.image import Array, Grid, Image, transform_points
from hippo_bids.diffusion.coarse import Reducer, along_axes, reduced
from hippo_bids.diffusion.geometry import rigid_derivatives, rigid_matrices
from hippo_bids.diffusion.interpolation import evaluate_spline, is_inside, spline_coefficients

# The field folds the image at a slope of 1.
_STEEPEST_SLOPE = 0.85
_FOLDING_PENALTY = 100.0
_CG_ITERATIONS = 20


@dataclass(frozen=True, eq=False)
class View:
    """A 3D image, the pose (head frame to its world) and its shift per Hz in its world."""

    image: Image
    pose: Array
    shift_mm_per_hz: Array


@dataclass(frozen=True)
class Level:
    """One step from coarse to fine. With ``rigid``, the second view's pose is fitted too.

    ``stiffness`` weighs the field's squared slope, and its squared curvature over ``knot_mm``,
    against the squared difference of the images relative to their local brightness.
    """

    voxel_mm: float
    knot_mm: float
    stiffness: float
    iterations: int
    rigid: bool = False


class _Basis:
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
        self.shape = tuple(matrix.shape[1] for matrix in self.values)

    def matrices(self, slope_axis: int | None) -> list[Array]:
        return [self.slopes[a] if a == slope_axis else self.values[a] for a in range(3)]

    def expand(self, coefficients: Array, slope_axis: int | None = None) -> Array:
        return along_axes(self.matrices(slope_axis), coefficients.reshape(self.shape)).ravel()

    def collect(self, values: Array, slope_axis: int | None = None, power: int = 1) -> Array:
        matrices = [matrix.T**power for matrix in self.matrices(slope_axis)]
        return along_axes(matrices, values.reshape([m.shape[1] for m in matrices])).ravel()

    def fit(self, volume: Array) -> Array:
        inverses = []
        for matrix in self.values:
            steps = np.diff(np.eye(matrix.shape[1]), 2, axis=0)
            inverses.append(np.linalg.solve(matrix.T @ matrix + 1e-3 * steps.T @ steps, matrix.T))
        return along_axes(inverses, volume).astype(np.float32).ravel()

    def roughness(self) -> sparse.csr_array:
        steps = [sparse.csr_array(np.diff(np.eye(size), axis=0)) for size in self.shape]
        x, y, z = (step.T @ step for step in steps)
        laplacian = sparse.kronsum(sparse.kronsum(z, y), x)
        return sparse.csr_array(laplacian + 0.5 * laplacian @ laplacian, dtype=np.float32)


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
        return transform_points(to_voxel, points) + displacement[:, None] * self.shift

    def jacobian(self, slopes: dict[int, Array]) -> Array:
        return sum((part * slopes[axis] for axis, part in self.axes.items()), np.ones(1, "f4"))

    def slope(self, indices: Array, step: Array) -> Array:
        if not step.any():
            return np.zeros(len(indices), np.float32)
        ahead, behind = (evaluate_spline(self.spline, indices + s * step) for s in (0.5, -0.5))
        return ahead - behind


class _Problem:
    """Unknowns: spline coefficients (mm), then the second view's log gain and rigid change."""

    def __init__(
        self, views: tuple[View, View], grid: Grid, weight: Image, level: Level, unit_mm: float
    ) -> None:
        reducer = Reducer(grid, level.voxel_mm)
        self.basis = _Basis(grid, level.knot_mm, reducer.grid)
        self.points = reducer.grid.points_mm().reshape(-1, 3).astype(np.float32)
        self.centre = self.points.mean(axis=0, dtype=float)
        self.views, self.rigid = views, level.rigid
        self.unwarpers = [_Unwarper(view, level, grid, unit_mm) for view in views]
        self.reach = {
            axis: max(abs(unwarper.axes.get(axis, 0)) for unwarper in self.unwarpers)
            for axis in sorted({*self.unwarpers[0].axes, *self.unwarpers[1].axes})
        }
        self.weight = reducer(weight.data).ravel()
        per_voxel = level.stiffness * level.knot_mm / reducer.grid.voxel_volume_mm3
        self.roughness = self.basis.roughness() * np.float32(per_voxel)
        self.count = int(np.prod(self.basis.shape))
        # A translation along the views' relative shift is the same as a constant field.
        first, second = (view.pose[:3, :3].T @ view.shift_mm_per_hz for view in views)
        self.free_motion = np.eye(6, dtype=np.float32)
        self.free_motion[:3, :3] -= np.outer(*[first - second] * 2) / np.sum((first - second) ** 2)

    def ignore_unseen(self, unknowns: Array) -> None:
        """Give no weight to points outside either field of view."""
        displacement = self.basis.expand(unknowns[: self.count])
        for unwarper, view in zip(self.unwarpers, self.views, strict=True):
            indices = unwarper.indices(self.points, view.pose, displacement)
            self.weight *= is_inside(indices, unwarper.grid.shape)

    def pose(self, unknowns: Array) -> Array:
        change = rigid_matrices((self.free_motion @ unknowns[-6:])[None], self.centre)[0]
        return self.views[1].pose @ change

    def evaluate(self, unknowns: Array) -> float:
        """The cost. Leaves behind what :meth:`step` needs."""
        coefficients = unknowns[: self.count]
        displacement = self.basis.expand(coefficients)
        self.slopes = {axis: self.basis.expand(coefficients, axis) for axis in self.reach}
        self.gains = (1.0, -float(np.exp(unknowns[self.count])))
        self.samples = []
        poses = (self.views[0].pose, self.pose(unknowns))
        for unwarper, pose in zip(self.unwarpers, poses, strict=True):
            indices = unwarper.indices(self.points, pose, displacement)
            values = evaluate_spline(unwarper.spline, indices)
            self.samples.append((indices, values, unwarper.jacobian(self.slopes)))
        self.residual = self.weight * sum(
            gain * values * jacobian
            for gain, (_, values, jacobian) in zip(self.gains, self.samples, strict=True)
        )
        self.excess = {
            axis: slope - np.clip(slope, *(np.array([-1, 1], "f4") * _STEEPEST_SLOPE / reach))
            for (axis, reach), slope in zip(self.reach.items(), self.slopes.values(), strict=True)
        }
        folding = sum(np.square(excess, dtype=float).sum() for excess in self.excess.values())
        roughness = np.sum(coefficients * (self.roughness @ coefficients), dtype=float)
        return np.square(self.residual, dtype=float).sum() + roughness + _FOLDING_PENALTY * folding

    def _derivatives(self) -> tuple[dict[int | None, Array], Array]:
        """Of the residual: by the displacement (key None) and its slopes, and by the rest."""
        factors = {key: np.zeros_like(self.residual) for key in (None, *self.reach)}
        for unwarper, gain, sample in zip(self.unwarpers, self.gains, self.samples, strict=True):
            indices, values, jacobian = sample
            scale = gain * self.weight
            factors[None] += scale * jacobian * unwarper.slope(indices, unwarper.shift)
            for axis, part in unwarper.axes.items():
                factors[axis] += scale * part * values
        others = np.zeros((7, len(values)), np.float32)
        others[0] = scale * values * jacobian
        if self.rigid:
            steps = np.linalg.solve(unwarper.grid.affine, self.views[1].pose)[:3, :3].T
            gradient = np.column_stack([unwarper.slope(indices, step) for step in steps])
            derivatives = rigid_derivatives(gradient, self.points - self.centre) @ self.free_motion
            others[1:] = derivatives.T * scale * jacobian
        return factors, others if self.rigid else others[:1]

    def step(self, unknowns: Array) -> Array:
        """The Gauss–Newton step from the point last evaluated, by conjugate gradients."""
        basis, count = self.basis, self.count
        factors, others = self._derivatives()
        barriers = {a: np.float32(_FOLDING_PENALTY) * (e != 0) for a, e in self.excess.items()}

        def adjoint(residual: Array, slopes: dict[int, Array], coefficients: Array) -> Array:
            total = self.roughness @ coefficients + basis.collect(factors[None] * residual)
            for axis, barrier in barriers.items():
                total += basis.collect(factors[axis] * residual + barrier * slopes[axis], axis)
            return np.concatenate([total, others @ residual])

        def normal(change: Array) -> Array:
            slopes = {axis: basis.expand(change[:count], axis) for axis in self.reach}
            residual = factors[None] * basis.expand(change[:count]) + change[count:] @ others
            for axis, slope in slopes.items():
                residual += factors[axis] * slope
            return adjoint(residual, slopes, change[:count])

        diagonal = self.roughness.diagonal() + basis.collect(factors[None] ** 2, power=2)
        for axis, barrier in barriers.items():
            diagonal += basis.collect(factors[axis] ** 2 + barrier, axis, power=2)
        diagonal = np.concatenate([diagonal, np.sum(others**2, axis=1)])
        diagonal[count:] += 0.01 * diagonal[count:].mean() + 1e-6
        change, _ = cg(
            LinearOperator((len(diagonal),) * 2, normal, dtype=np.float32),
            -adjoint(self.residual, self.excess, unknowns[:count]),
            M=sparse.diags_array(1 / diagonal),
            rtol=1e-3,
            maxiter=_CG_ITERATIONS * (2 if self.rigid else 1),
        )
        return np.pad(change, (0, len(unknowns) - len(change)))


def refine_field(
    field_hz: Image, first: View, second: View, weight: Image, level: Level
) -> tuple[Image, Array]:
    """A better field on the same grid of the head frame, and the second view's pose.

    Minimises Σ weight² · (C₁ − gain · C₂)² + roughness, where a corrected image is

        C(y) = I(pose · y + field(y) · shift) · (1 + shift · ∇field(y))

    (Andersson et al. 2003, NeuroImage 20:870), with a penalty on slopes that come near folding
    (Ruthotto et al. 2012, Phys Med Biol 57:5715). The second view may be an undistorted one.
    """
    grid = field_hz.grid
    unit_mm = max(float(np.linalg.norm(view.shift_mm_per_hz)) for view in (first, second))
    problem = _Problem((first, second), grid, weight, level, unit_mm)
    everywhere = _Basis(grid, level.knot_mm, grid)
    unknowns = np.pad(everywhere.fit(field_hz.data * unit_mm), (0, 7))
    problem.ignore_unseen(unknowns)
    cost = problem.evaluate(unknowns)
    for _ in range(level.iterations):
        change = problem.step(unknowns)
        for length in (1, 0.4, 0.15, 0.05):
            if (lower := problem.evaluate(unknowns + length * change)) < cost:
                unknowns, cost = unknowns + length * change, lower
                break
        else:
            break
    displacement = everywhere.expand(unknowns[: problem.count]).reshape(grid.shape)
    return field_hz.with_data(displacement / unit_mm), problem.pose(unknowns)
