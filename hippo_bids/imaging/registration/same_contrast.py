"""Rigid registration of two images of one contrast that are nearly aligned."""

from __future__ import annotations

import numpy as np
from nibabel.affines import from_matvec
from scipy import ndimage
from scipy.spatial.transform import Rotation

from hippo_bids.core.image import Array, Image, transform_points
from hippo_bids.imaging.filters import robust_sd
from hippo_bids.imaging.rigid import displacement_mm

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


def refine_by_least_squares(fixed: Image, moving: Image, transform: Array) -> Array:
    """A better transform from the fixed image's world to the moving one's; NaN is left out."""
    points = np.argwhere(np.isfinite(sum(np.gradient(fixed.data)) + fixed.data))
    if len(points) < _FEWEST_POINTS:
        return transform
    chosen = np.random.default_rng(0).permutation(len(points))[:_MOST_POINTS]
    return _gauss_newton(fixed, moving, points[np.sort(chosen)], transform)
