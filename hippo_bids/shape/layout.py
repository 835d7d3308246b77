"""A flat layout of another tool's hippocampal surface, on which to view its vertex maps."""

from __future__ import annotations

import numpy as np
from scipy.sparse import csgraph

from hippo_bids.core.image import Array
from hippo_bids.imaging.mesh import Mesh, graph_laplacian, on_loop, solve_inside

_RECTANGLE_MM = np.array([[0.0, 0.0], [40.0, 0.0], [40.0, 20.0], [0.0, 20.0]])
_END_HALF_SHARE = 0.06


def flatten_by_connectivity(mesh: Mesh) -> Array:
    """Tutte's embedding (n, 2) in a rectangle whose ends are the two farthest border vertices.

    It uses no coordinates, so everyone who shares the triangles gets the same layout.
    """
    border = mesh.border()
    in_order = np.sort(border)
    ends = [in_order[0]]
    for _ in range(3):
        steps = csgraph.dijkstra(mesh.adjacency, indices=ends[-1], unweighted=True)
        ends.append(in_order[steps[in_order].argmax()])
    border = np.roll(border, -np.flatnonzero(border == ends[-2])[0])
    far = np.flatnonzero(border == ends[-1])[0]
    half = round(_END_HALF_SHARE * len(border))
    corners = np.array([half, far - half, far + half, -half])
    rim = on_loop(np.arange(len(border)), corners, _RECTANGLE_MM, len(border))
    return solve_inside(graph_laplacian(mesh.adjacency), border, rim)


def orient_flat(points: Array, posterior: Array, distal: Array) -> Array:
    """Project ``points`` on their two longest axes, signed to increase posteriorly and distally."""
    flat = points[:, np.argsort(-np.ptp(points, axis=0))[:2]]
    flat = flat - flat.mean(axis=0)
    flat = flat * np.where([flat[:, 0] @ posterior < 0, flat[:, 1] @ distal < 0], -1, 1)
    return flat - flat.min(axis=0)
