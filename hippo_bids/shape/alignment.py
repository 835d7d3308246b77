"""Matching a later visit's boundary to the first visit's."""

from __future__ import annotations

import numpy as np
from nibabel.affines import from_matvec
from scipy.spatial import KDTree
from scipy.spatial.transform import Rotation

from hippo_bids.core.image import Array, transform_points
from hippo_bids.imaging.mesh import Mesh, dot, unit

_ROUNDS = 40
_MOST_POINTS = 4000
_CONVERGED_MM = 1e-4
_SMALLEST_SCALE_MM = 0.05
_FOLLOWING_ROUNDS = 6
_FOLLOWING_BLUR_MM = 1.0
# Normals count in the search, so that a tip does not jump to the far side of a thin edge.
_NORMAL_WEIGHT_MM = 0.6


def align_surfaces(moving: Mesh, fixed: Mesh) -> tuple[Array, float]:
    """The rigid 4 × 4 transform onto ``fixed``, and the median distance that is left, in mm.

    The method is point-to-plane iterative closest points. Cauchy weights keep a patch of true
    change from biasing the transform. Each mesh starts in its own hippocampal frame.
    """
    stride = 1 + len(moving.points) // _MOST_POINTS
    source, areas = moving.points[::stride], moving.vertex_areas[::stride]
    tree = KDTree(fixed.points)
    transform = np.eye(4)
    for _ in range(_ROUNDS):
        points = transform_points(transform, source)
        distances, nearest = tree.query(points)
        normals = fixed.normals[nearest]
        gaps = dot(fixed.points[nearest] - points, normals)
        scale = max(3 * np.median(np.abs(gaps)), _SMALLEST_SCALE_MM)
        roots = np.sqrt(areas / (1 + (gaps / scale) ** 2))
        jacobian = np.column_stack([np.cross(points, normals), normals])
        motion = np.linalg.lstsq(jacobian * roots[:, None], gaps * roots, rcond=1e-4)[0]
        step = from_matvec(Rotation.from_rotvec(motion[:3]).as_matrix(), motion[3:])
        transform = step @ transform
        if np.abs(jacobian @ motion).mean() < _CONVERGED_MM:
            break
    return transform, float(np.median(distances))


class SurfaceGauge:
    """Measures the signed distance from points on one surface to a nearby surface."""

    def __init__(self, target: Mesh) -> None:
        self._centres = target.points[target.triangles].mean(axis=1)
        self._normals = unit(target.normals[target.triangles].sum(axis=1))
        self._tree = KDTree(np.hstack([self._centres, _NORMAL_WEIGHT_MM * self._normals]))

    def gaps(self, points: Array, normals: Array) -> tuple[Array, Array]:
        """The distance to the target (positive outwards), and the direction of measurement.

        That direction is the mean of both normals, so that curvature alone contributes no distance.
        """
        nearest = self._tree.query(np.hstack([points, _NORMAL_WEIGHT_MM * normals]))[1]
        directions = unit(normals + self._normals[nearest])
        return dot(self._centres[nearest] - points, directions), directions


def follow_surface(mesh: Mesh, target: Mesh) -> Array:
    """Move the vertices along their normals onto a nearby surface, from coarse to fine."""
    gauge, smooth = SurfaceGauge(target), mesh.smoother(_FOLLOWING_BLUR_MM)
    points = mesh.points
    for remaining in reversed(range(_FOLLOWING_ROUNDS)):
        gaps, directions = gauge.gaps(points, mesh.normals)
        steps = gaps[:, None] * directions
        points = points + (smooth(steps) if remaining > 1 else steps)
    return points
