"""Finding and removing the inverted and intersecting triangles of three fitted surfaces."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy.spatial import KDTree

from hippo_bids.core.image import Array
from hippo_bids.imaging.intersections import intersecting_triangles
from hippo_bids.imaging.mesh import Mesh, dot
from hippo_bids.sheet.layers import SheetError

_MOST_ROUNDS = 30
_FIRST_RADIUS_MM, _GROWTH, _RETREAT = 0.7, 1.08, 0.15


def tangled_vertices(surfaces: Array, triangles: Array) -> Array:
    """Which vertices (3, vertex) of the inner, middle and outer surface are at fault.

    They belong to a triangle that is intersected or inverted, or lie on the wrong side.
    """
    count = surfaces.shape[1]
    stacked = np.vstack([triangles + count * level for level in range(3)])
    mesh = Mesh(surfaces.reshape(-1, 3), stacked)
    is_bad = (dot(mesh.area_vectors[:, None], mesh.normals[stacked]) <= 0).any(axis=1)
    is_bad |= intersecting_triangles(mesh)
    tangled = np.bincount(stacked[is_bad].ravel(), minlength=3 * count).reshape(3, count) > 0
    tangled[::2] |= dot(np.diff(surfaces, axis=0), mesh.normals[count : 2 * count]) <= 0
    return tangled


def untangle(stages: Sequence[Array], triangles: Array) -> Array:
    """The last of ``stages``, (3, vertex, 3), moved back towards the first where it is tangled.

    The first must be free of intersections. Raises ``SheetError`` if they cannot be removed.
    """
    steps, surfaces = np.diff(stages, axis=0), stages[-1]
    progress = np.full(surfaces.shape[:2], float(len(steps)))
    for attempt in range(_MOST_ROUNDS):
        if not (tangled := tangled_vertices(surfaces, triangles)).any():
            return surfaces
        radius_mm = _FIRST_RADIUS_MM * _GROWTH**attempt
        # Distances are measured before the deformation, so that nearby points move together.
        gaps_mm = KDTree(stages[0][tangled]).query(stages[0], distance_upper_bound=3 * radius_mm)[0]
        progress *= 1 - _RETREAT * np.exp(-0.5 * (gaps_mm / radius_mm) ** 2)
        shares = np.clip(progress - np.arange(len(steps))[:, None, None], 0, 1)
        surfaces = stages[0] + (shares[..., None] * steps).sum(axis=0)
    raise SheetError("its surfaces could not be kept from crossing")
