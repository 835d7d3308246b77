"""The closed boundary, rebuilt from the spoke tips alone."""

from __future__ import annotations

import numpy as np

from hippo_bids.core.image import Array
from hippo_bids.imaging.intersections import intersecting_triangles
from hippo_bids.imaging.mesh import Mesh, dot, unit
from hippo_bids.shape.rectangle import COLUMNS, GRID_TRIANGLES, ROWS

_UNTANGLING_ROUNDS = 30

# The boundary lists the superior tips, then the inferior ones that are not on the shared rim.
SUPERIOR = np.arange(ROWS * COLUMNS).reshape(ROWS, COLUMNS)
INFERIOR = SUPERIOR.copy()
INFERIOR[1:-1, 1:-1] = SUPERIOR.size + np.arange((ROWS - 2) * (COLUMNS - 2)).reshape(ROWS - 2, -1)
BOUNDARY_TRIANGLES = np.vstack([GRID_TRIANGLES, INFERIOR.ravel()[GRID_TRIANGLES[:, ::-1]]])


def join_faces(superior: Array, inferior: Array) -> Array:
    """Values on the two grids (ROWS, COLUMNS, ...) as values at the boundary's vertices."""
    trailing = superior.shape[2:]
    return np.concatenate(
        [superior.reshape(-1, *trailing), inferior[1:-1, 1:-1].reshape(-1, *trailing)]
    )


def flipped_triangles(mesh: Mesh) -> Array:
    """True for each triangle that faces against the surface at one of its corners."""
    return dot(unit(mesh.area_vectors)[:, None], mesh.normals[mesh.triangles]).min(axis=1) <= 0


def faulty_triangles(mesh: Mesh) -> Array:
    """The flipped triangles or, if there is none, the intersecting ones, which take longer."""
    flipped = flipped_triangles(mesh)
    return flipped if flipped.any() else intersecting_triangles(mesh)


def rebuild_boundary(superior: Array, inferior: Array) -> Mesh:
    """Triangulate the tips, and smooth those that form flipped or intersecting triangles."""
    mesh = Mesh(join_faces(superior, inferior), BOUNDARY_TRIANGLES)
    adjacency = mesh.adjacency
    degree = adjacency.sum(axis=1)[:, None]
    for attempt in range(_UNTANGLING_ROUNDS):
        faulty = faulty_triangles(mesh)
        if not faulty.any():
            break
        loose = mesh.to_vertices(faulty) > 0
        for _ in range(attempt // 4):
            loose |= adjacency @ loose > 0
        points = mesh.points.copy()
        for _ in range(1 + attempt // 2):
            points[loose] += 0.5 * ((adjacency @ points) / degree - points)[loose]
        mesh = Mesh(points, BOUNDARY_TRIANGLES)
    return mesh
