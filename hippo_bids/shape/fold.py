"""Cutting the boundary along the fold curve into a superior and an inferior face."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csgraph

from hippo_bids.core.image import Array
from hippo_bids.imaging.mesh import Mesh, ShapeError

# The cut keeps this fraction of an edge away from its ends, so that it makes no slivers.
_CUT_MARGIN = 0.05


@dataclass(frozen=True, eq=False)
class Face:
    """A disk of the boundary; ``rim`` holds its vertices along the fold curve, in order."""

    mesh: Mesh
    rim: Array


@dataclass(frozen=True, eq=False)
class Faces:
    superior: Face
    inferior: Face

    @property
    def fold(self) -> Array:
        """The closed fold curve (n, 3), anticlockwise seen from above."""
        return self.superior.mesh.points[self.superior.rim]


def _largest_region(mesh: Mesh, members: Array) -> Array:
    indices = np.flatnonzero(members)
    if len(indices) == 0:
        raise ShapeError("the medial surface does not divide the boundary")
    graph = mesh.adjacency[indices][:, indices]
    region = csgraph.connected_components(graph, directed=False)[1]
    largest = np.zeros(len(members), bool)
    largest[indices] = region == np.bincount(region, mesh.vertex_areas[indices]).argmax()
    return largest


def cut_at_fold(mesh: Mesh, elevation: Array) -> Faces:
    """Cut a closed surface where the vertex values ``elevation`` change sign.

    Isolated patches of one sign are merged into the face around them. On a surface of spherical
    topology, this leaves two topological disks with one closed curve between them.
    """
    above = ~_largest_region(mesh, ~_largest_region(mesh, elevation > 0))
    corners_above = above[mesh.triangles].sum(axis=1)
    is_cut = corners_above % 3 > 0

    # Each cut triangle is turned to begin with the corner that is alone on its side.
    lone_is_above = corners_above[is_cut] == 1
    lone_corner = (above[mesh.triangles[is_cut]] == lone_is_above[:, None]).argmax(axis=1)
    turns = (lone_corner[:, None] + np.arange(3)) % 3
    lone, second, third = np.take_along_axis(mesh.triangles[is_cut], turns, axis=1).T
    crossed = np.sort(np.column_stack([np.tile(lone, 2), np.concatenate([second, third])]), axis=1)
    edges, edge_index = np.unique(crossed, axis=0, return_inverse=True)
    near, far = np.abs(elevation[edges.T])
    share = np.clip(near / (near + far), _CUT_MARGIN, 1 - _CUT_MARGIN)[:, None]
    cut_points = (1 - share) * mesh.points[edges[:, 0]] + share * mesh.points[edges[:, 1]]
    to_second, to_third = len(mesh.points) + edge_index.reshape(2, -1)

    pieces = [
        (mesh.triangles[~is_cut], corners_above[~is_cut] == 3),
        (np.column_stack([lone, to_second, to_third]), lone_is_above),
        (np.column_stack([to_second, second, third]), ~lone_is_above),
        (np.column_stack([to_second, third, to_third]), ~lone_is_above),
    ]
    triangles, is_superior = (np.concatenate(column) for column in zip(*pieces, strict=True))
    whole = Mesh(np.vstack([mesh.points, cut_points]), triangles)
    superior, superior_vertices = whole.select(is_superior)
    inferior, inferior_vertices = whole.select(~is_superior)
    rim = superior.border()
    inferior_rim = np.searchsorted(inferior_vertices, superior_vertices[rim])
    return Faces(Face(superior, rim), Face(inferior, inferior_rim))
