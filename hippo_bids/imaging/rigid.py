"""Rigid transforms as six parameters, all in millimetres, and how far they move points."""

from __future__ import annotations

import numpy as np
from scipy.spatial.transform import Rotation

from hippo_bids.core.image import Array, transform_points

# Rotations and eddy terms are stated as the displacement that they cause at this radius.
HEAD_RADIUS_MM = 60.0


def rigid_matrices(parameters_mm: Array, centre_mm: Array) -> Array:
    """Transforms (n, 4, 4) of translations and rotation vectors (n, 6) about a centre."""
    matrices = np.tile(np.eye(4), (len(parameters_mm), 1, 1))
    matrices[:, :3, :3] = Rotation.from_rotvec(parameters_mm[:, 3:] / HEAD_RADIUS_MM).as_matrix()
    matrices[:, :3, 3] = parameters_mm[:, :3] + centre_mm - matrices[:, :3, :3] @ centre_mm
    return matrices


def rigid_parameters(matrices: Array, centre_mm: Array) -> Array:
    """The inverse of :func:`rigid_matrices`."""
    translations = matrices[:, :3, :3] @ centre_mm + matrices[:, :3, 3] - centre_mm
    rotations = Rotation.from_matrix(matrices[:, :3, :3]).as_rotvec()
    return np.hstack([translations, rotations * HEAD_RADIUS_MM])


def rigid_derivatives(gradient: Array, offsets_mm: Array) -> Array:
    """An image's change (n, 6) with each rigid parameter, from its gradient (n, 3)."""
    return np.hstack([gradient, np.cross(offsets_mm / HEAD_RADIUS_MM, gradient)])


def displacement_mm(transform: Array, points_mm: Array) -> float:
    """The farthest that a transform moves any of the points."""
    return float(np.linalg.norm(transform_points(transform, points_mm) - points_mm, axis=-1).max())
