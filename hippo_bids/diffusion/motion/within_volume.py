"""Motion between the slices of one volume, after Andersson et al. 2017 (NeuroImage 152:450)."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from hippo_bids.core.image import Array, Image
from hippo_bids.diffusion.motion.aligned import SliceReader
from hippo_bids.diffusion.series import Series
from hippo_bids.imaging.filters import robust_sd
from hippo_bids.imaging.interpolation import evaluate_spline, is_inside, spline_coefficients
from hippo_bids.imaging.rigid import rigid_derivatives, rigid_matrices

_MOST_STEPS = 14
_MOST_POINTS = 30_000
_CONVERGED_MM = 0.05
# Neighbouring points share their errors, so about this many count as one measurement.
_POINTS_PER_MEASUREMENT = 12.0
# The cost of a change of pose between excitations is linear in its size, which allows jumps.
_USUAL_STEP_MM, _LEAST_STEP_MM = 0.3, 0.05


@dataclass(frozen=True, eq=False)
class SliceFit:
    """``transforms`` (slices, 4, 4) are as in ``Series.slice_motion``.

    The other fields have a value for each point that was fitted.
    """

    transforms: Array
    slices: Array
    measured: Array
    predicted: Array
    displacement_mm: Array


def excitations(series: Series) -> Array:
    """Each slice's place in time; without slice times, the even slices and then the odd ones."""
    count = series.grid.shape[series.slice_axis]
    times = series.slice_times_s
    if times is None:
        times = np.arange(count) + count * (np.arange(count) % 2)
    return np.unique(np.round(times, 3), return_inverse=True)[1]


def _solve(normals: Array, evidence: Array, current: Array, is_first: bool) -> Array:
    """The poses (excitations, 6) that best trade the fit against their changes in time."""
    count = len(current)
    changes_mm = np.linalg.norm(np.diff(current, axis=0), axis=1)
    stiffness = 1 / (_USUAL_STEP_MM * np.maximum(changes_mm, 1.0 if is_first else _LEAST_STEP_MM))
    differences = np.diff(np.eye(count), axis=0)
    prior = differences.T * stiffness @ differences + 1e-3 * np.eye(count)
    target = np.einsum("eij,ej->ei", normals, current) + evidence
    system = linalg.block_diag(*normals) + np.kron(prior, np.eye(6))
    return np.linalg.solve(system, target.ravel()).reshape(count, 6)


def fit_slices(reader: SliceReader, number: int, volume: int, prediction: Image) -> SliceFit:
    """Register each excitation's slices to the volume's ``prediction``, in the head frame."""
    series = reader.series[number]
    measured, places, seen = reader.read(number, volume)
    chosen = np.flatnonzero(seen)
    chosen = chosen[np.random.default_rng(0).random(len(chosen)) < _MOST_POINTS / len(chosen)]
    slices = np.rint(places[chosen]).astype(int)
    order = excitations(series)
    by_time = np.argsort(order[slices], kind="stable")
    chosen, slices = chosen[by_time], slices[by_time]
    times, measured, count = order[slices], measured[chosen], order.max() + 1
    bounds = np.searchsorted(times, np.arange(count + 1))
    points_mm = reader.points_mm[chosen] + np.outer(
        slices - places[chosen], slice_step_mm(series, volume)
    )
    centre_mm, grid = points_mm.mean(axis=0), prediction.grid
    spline = spline_coefficients(np.nan_to_num(prediction.data))
    steps = 0.1 * np.linalg.inv(grid.affine[:3, :3]).T
    poses = np.zeros((count, 6))
    for step in range(_MOST_STEPS):
        matrices = rigid_matrices(poses, centre_mm)
        moved_mm = np.einsum("nij,nj->ni", matrices[times, :3, :3], points_mm)
        moved_mm += matrices[times, :3, 3]
        indices = grid.to_voxel(moved_mm)
        predicted = evaluate_spline(spline, indices)
        gradient = np.column_stack(
            [evaluate_spline(spline, indices + s) - predicted for s in steps]
        )
        design = rigid_derivatives(gradient / 0.1, moved_mm - centre_mm)
        residual = measured - predicted
        spread = robust_sd(residual) + 1e-3 * np.abs(measured).mean()
        weights = is_inside(indices, grid.shape) / (spread**2 + residual**2 / 9)
        weighted = design * weights[:, None] / _POINTS_PER_MEASUREMENT
        parts = [slice(*bounds[time : time + 2]) for time in range(count)]
        normals = np.array([weighted[part].T @ design[part] for part in parts])
        evidence = np.array([weighted[part].T @ residual[part] for part in parts])
        before, poses = poses, _solve(normals, evidence, poses, step < 2)
        if step > 2 and np.percentile(np.abs(poses - before), 95) < _CONVERGED_MM:
            break
    transforms = np.linalg.inv(rigid_matrices(poses, centre_mm))[order]
    displacement_mm = np.linalg.norm(moved_mm - points_mm, axis=1)
    return SliceFit(transforms, slices, measured, predicted, displacement_mm)


def slice_step_mm(series: Series, volume: int) -> Array:
    """From one slice to the next, in the head frame."""
    return series.motion[volume, :3, :3].T @ series.grid.affine[:3, series.slice_axis]
