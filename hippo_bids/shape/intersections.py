"""Finding the triangles of a mesh that pass through one another."""

from __future__ import annotations

import numpy as np
from numba import njit

from hippo_bids.core.image import Array
from hippo_bids.shape.mesh import Mesh, dot, unit

# Neighbouring tips are often coplanar, and rounding must not make them cross.
_IN_PLANE_MM = 1e-9


@njit(cache=True, nogil=True)
def _overlapping_boxes(low: Array, high: Array, pairs: Array) -> int:
    """Sweep boxes sorted by their first coordinate; the count may exceed ``len(pairs)``."""
    count = 0
    for first in range(len(low)):
        for second in range(first + 1, len(low)):
            if low[second, 0] > high[first, 0]:
                break
            if (
                (low[second, 1] <= high[first, 1])
                & (low[first, 1] <= high[second, 1])
                & (low[second, 2] <= high[first, 2])
                & (low[first, 2] <= high[second, 2])
            ):
                if count < len(pairs):
                    pairs[count, 0], pairs[count, 1] = first, second
                count += 1
    return count


def _neighbouring_pairs(corners: Array) -> Array:
    order = np.argsort(corners[..., 0].min(axis=1))
    low, high = corners.min(axis=1)[order], corners.max(axis=1)[order]
    pairs = np.empty((16 * len(corners), 2), np.int64)
    while (count := _overlapping_boxes(low, high, pairs)) > len(pairs):
        pairs = np.empty((count, 2), np.int64)
    return order[pairs[:count]]


def intersecting_triangles(mesh: Mesh) -> Array:
    """True for each triangle that an edge of another pierces, or that pierces another."""
    corners = mesh.points[mesh.triangles]
    pairs = _neighbouring_pairs(corners)
    normals = unit(mesh.area_vectors)
    found = np.zeros(len(corners), bool)
    for piercing, pierced in (pairs.T, pairs.T[::-1]):
        heights = dot(corners[piercing] - corners[pierced, :1], normals[pierced, None])
        is_shared = mesh.triangles[piercing, :, None] == mesh.triangles[pierced, None, :]
        heights[is_shared[..., 0] | is_shared[..., 1] | is_shared[..., 2]] = 0
        heights[np.abs(heights) < _IN_PLANE_MM] = 0
        pair, start = np.nonzero(heights * np.roll(heights, -1, axis=1) < 0)
        origin = corners[piercing[pair], start]
        direction = corners[piercing[pair], (start + 1) % 3] - origin
        offsets = corners[pierced[pair]] - origin[:, None]
        sides = dot(np.cross(offsets, np.roll(offsets, -1, axis=1)), direction[:, None])
        hits = pair[(sides > 0).all(axis=1) | (sides < 0).all(axis=1)]
        found[piercing[hits]] = found[pierced[hits]] = True
    return found
