"""Bringing the time points onto one grid."""

from __future__ import annotations

import numpy as np
from nibabel.affines import from_matvec
from scipy import ndimage
from scipy.spatial.transform import Rotation

from hippo_bids.core.image import Array, Grid, Image, transform_points
from hippo_bids.imaging.resample import filled
from hippo_bids.imaging.rigid import displacement_mm
from hippo_bids.vessels.filters import dilate, relative_to_tissue, robust_sd, smooth, tissue_mask

_SMOOTHING_MM = (1.2, 0.6)
_MOST_STEPS = 40
_TUKEY_SDS = 4.0
_SETTLED_MM = 0.005
_FEWEST_POINTS = 200
_MOST_POINTS = 60_000


def _gauss_newton(fixed: Image, moving: Image, points: Array, transform: Array) -> Array:
    """Least squares on the intensities at ``points``, with a gain and Tukey's weights."""
    gradients = np.stack(list(np.gradient(fixed.data)), axis=-1)[tuple(points.T)]
    gradients = gradients @ np.linalg.inv(fixed.affine[:3, :3])
    target, points_mm = fixed.data[tuple(points.T)], fixed.grid.to_world(points)
    centre = points_mm.mean(axis=0)
    design = np.column_stack(
        [np.cross(points_mm - centre, gradients), gradients, target, np.ones_like(target)]
    )
    # The steepest edges are those of large vessels, which contrast changes most.
    steepness = (gradients**2).sum(axis=1)
    trust = 1 / (1 + steepness / (np.percentile(steepness, 75) + 1e-12))
    for _ in range(_MOST_STEPS):
        indices = moving.grid.to_voxel(transform_points(transform, points_mm))
        residual = ndimage.map_coordinates(moving.data, indices.T, order=1, cval=np.nan) - target
        seen = np.isfinite(residual)
        if seen.sum() < _FEWEST_POINTS:
            break
        rows, residual = design[seen], residual[seen]
        outlying = (residual - np.median(residual)) / (_TUKEY_SDS * robust_sd(residual) + 1e-6)
        weights = trust[seen] * np.maximum(1 - outlying**2, 0) ** 2
        solution = np.linalg.lstsq((rows.T * weights) @ rows, (rows.T * weights) @ residual)[0]
        rotation = Rotation.from_rotvec(-solution[:3]).as_matrix()
        step = from_matvec(rotation, centre - rotation @ centre - solution[3:6])
        transform = transform @ step
        if displacement_mm(step, fixed.grid.corners_mm()) < _SETTLED_MM:
            break
    return transform


def align_time_point(first: Image, later: Image, initial: Array | None = None) -> Array:
    """The rigid transform from the first short echo's world to a later one's.

    It finds motion of a few millimetres from ``initial``. Robust least squares, since the tissue
    keeps its contrast and the vessels do not.
    """
    transform = np.eye(4) if initial is None else initial
    flattened = []
    for image in (first, later):
        voxel_mm = image.grid.voxel_size_mm
        tissue = tissue_mask(image.data, voxel_mm)
        if not tissue.any():
            return transform
        flattened.append((image, relative_to_tissue(image.data, tissue, voxel_mm), tissue))
    for sigma_mm in _SMOOTHING_MM:
        blurred = []
        for image, relative, tissue in flattened:
            voxel_mm = image.grid.voxel_size_mm
            # Near an edge the blur is lopsided, and would hold the two edges together.
            clear = ~dilate(np.pad(~tissue, 1, constant_values=True), 1 + sigma_mm, voxel_mm)
            values = np.where(clear[1:-1, 1:-1, 1:-1], smooth(relative, sigma_mm, voxel_mm), np.nan)
            blurred.append(image.with_data(values))
        fixed, moving = blurred
        points = np.argwhere(np.isfinite(sum(np.gradient(fixed.data)) + fixed.data))
        if len(points) >= _FEWEST_POINTS:
            chosen = np.random.default_rng(0).permutation(len(points))[:_MOST_POINTS]
            transform = _gauss_newton(fixed, moving, points[np.sort(chosen)], transform)
    return transform


def carry(image: Image, grid: Grid, grid_to_image: Array) -> Array:
    """A real-valued image on ``grid``, by cubic splines; NaN where it was not measured."""
    to_index = np.linalg.inv(image.affine) @ grid_to_image @ grid.affine
    known = np.isfinite(image.data)
    covered = ndimage.affine_transform(
        known, to_index, output_shape=grid.shape, order=0, mode="grid-constant"
    )
    values = ndimage.affine_transform(
        filled(image.data, known), to_index, output_shape=grid.shape, mode="nearest"
    )
    return np.where(covered, values, np.nan).astype(np.float32)
