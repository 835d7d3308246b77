"""Triangle meshes: areas, normals, the cotangent Laplacian and smoothing."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from hippo_bids.core.errors import HippoBidsError
from hippo_bids.core.image import Array

TINY = 1e-12


class ShapeError(HippoBidsError):
    """The label cannot be described by the model; the message says why."""


def dot(first: Array, second: Array) -> Array:
    return np.einsum("...i,...i->...", first, second)


def length(vectors: Array) -> Array:
    return np.sqrt(dot(vectors, vectors))


def unit(vectors: Array) -> Array:
    return vectors / np.maximum(length(vectors), TINY)[..., None]


def arc_length(curve: Array) -> Array:
    """Distance from the first point along the first axis of (n, ..., dimensions)."""
    return np.cumsum(length(np.diff(curve, axis=0, prepend=curve[:1])), axis=0)


def on_loop(places: Array, known_places: Array, values: Array, period: float = 1.0) -> Array:
    """Interpolate the rows of ``values`` around a closed curve."""
    return np.column_stack([np.interp(places, known_places, c, period=period) for c in values.T])


@dataclass(frozen=True, eq=False)
class Mesh:
    """A triangle mesh.

    Attributes
    ----------
    points
        The vertices (n, 3), in mm.
    triangles
        The vertex indices (m, 3) of each triangle, anticlockwise when seen from outside.
    """

    points: Array
    triangles: Array

    @cached_property
    def area_vectors(self) -> Array:
        """The normal (m, 3) of each triangle, with a length equal to its area in mm²."""
        first, second, third = self.points[self.triangles.T]
        return np.cross(second - first, third - first) / 2

    @cached_property
    def areas(self) -> Array:
        """The area (m,) of each triangle, in mm²."""
        return length(self.area_vectors)

    @cached_property
    def vertex_areas(self) -> Array:
        """The area (n,) of each vertex in mm²: a third of that of its triangles."""
        return self.to_vertices(self.areas)

    @cached_property
    def normals(self) -> Array:
        """The outward unit normal (n, 3) at each vertex."""
        return unit(self.to_vertices(self.area_vectors))

    @cached_property
    def edges(self) -> Array:
        """Directed edges (3m, 2); row 3t + k lies opposite corner k of triangle t."""
        return self.triangles[:, [1, 2, 2, 0, 0, 1]].reshape(-1, 2)

    @cached_property
    def adjacency(self) -> sparse.csr_array:
        """The symmetric matrix (n, n) that is non-zero for vertices joined by an edge."""
        directed = self.edge_matrix(np.ones(len(self.edges)))
        return directed.maximum(directed.T)

    @cached_property
    def angles(self) -> Array:
        """The angle at each corner (m, 3), in radians."""
        corners = self.points[self.triangles]
        products = dot(
            np.roll(corners, 1, axis=1) - corners, np.roll(corners, -1, axis=1) - corners
        )
        return np.arctan2(2 * self.areas[:, None], products)

    def to_vertices(self, values: Array) -> Array:
        """Give a third of each triangle's value to each of its corners.

        Parameters
        ----------
        values
            Values (m,) or (m, k) of the triangles.

        Returns
        -------
        Array
            The sums (n,) or (n, k) at the vertices.
        """
        if values.ndim == 2:
            return np.column_stack([self.to_vertices(column) for column in values.T])
        return np.bincount(self.triangles.ravel(), np.repeat(values, 3), len(self.points)) / 3

    def edge_matrix(self, weights: Array) -> sparse.csr_array:
        """Arrange the values of the directed edges as a sparse matrix.

        Parameters
        ----------
        weights
            One value (3m,) for each row of ``edges``.

        Returns
        -------
        sparse.csr_array
            The matrix (n, n), indexed by the start and the end of each edge.
        """
        return sparse.csr_array((weights, tuple(self.edges.T)), shape=(len(self.points),) * 2)

    def laplacian(self, conductivity: Array | None = None) -> sparse.csr_array:
        """Build the cotangent Laplacian, the stiffness matrix of −div(c ∇).

        Parameters
        ----------
        conductivity
            The coefficient c (m,) of each triangle. The default is 1.

        Returns
        -------
        sparse.csr_array
            A symmetric matrix (n, n).
        """
        weights = 0.5 / np.tan(np.clip(self.angles, 1e-5, np.pi - 1e-5))
        if conductivity is not None:
            weights *= conductivity[:, None]
        directed = self.edge_matrix(weights.ravel())
        return graph_laplacian(directed + directed.T)

    def smoother(self, sigma_mm: float) -> Callable[[Array], Array]:
        """Prepare to smooth vertex values along the surface, by one implicit heat step.

        Parameters
        ----------
        sigma_mm
            The SD of the smoothing kernel, in mm.

        Returns
        -------
        Callable[[Array], Array]
            A function that smooths values of shape (n,) or (n, k).
        """
        mass = sparse.diags_array(self.vertex_areas + TINY)
        solve = factorise(mass + sigma_mm**2 / 2 * self.laplacian())
        return lambda values: solve(mass @ values)

    def low_pass(self, values: Array, scale_mm: float) -> Array:
        """Low-pass filter vertex values, preserving the amplitude of broad features.

        The gain at wave number k is 2 g − g², with g = 1 / (1 + (k · scale)⁴).

        Parameters
        ----------
        values
            Values (n,) at the vertices.
        scale_mm
            The scale of the filter, in mm.

        Returns
        -------
        Array
            The filtered values (n,).
        """
        mass = sparse.diags_array(self.vertex_areas + TINY)
        solve = factorise(mass + 1j * scale_mm**2 * self.laplacian())
        once = solve(mass @ values + 0j).real
        return once + solve(mass @ (values - once) + 0j).real

    def select(self, triangles: Array) -> tuple[Mesh, Array]:
        """Extract a part of the mesh.

        Parameters
        ----------
        triangles
            A Boolean mask (m,) or the indices of the triangles to keep.

        Returns
        -------
        mesh : Mesh
            The selected triangles, with their vertices renumbered.
        indices : Array
            The former index of each of its vertices.
        """
        kept, renumbered = np.unique(self.triangles[triangles], return_inverse=True)
        return Mesh(self.points[kept], renumbered.reshape(-1, 3)), kept

    def border(self) -> Array:
        """The indices of the border vertices of a topological disk, in anticlockwise order."""
        start, end = self.edges.T.astype(np.int64)
        count = len(self.points)
        is_open = ~np.isin(start * count + end, end * count + start)
        following = dict(zip(start[is_open].tolist(), end[is_open].tolist(), strict=True))
        loop = list(following)[:1]
        for _ in range(len(following) - 1):
            loop.append(following.get(loop[-1], loop[0]))
        if len(set(loop)) != max(3, is_open.sum()):
            raise ShapeError("a surface that should be a sheet has no single border")
        return np.array(loop)


def graph_laplacian(weights: sparse.csr_array) -> sparse.csr_array:
    return sparse.csr_array(sparse.diags_array(weights.sum(axis=1)) - weights)


def factorise(matrix: sparse.csr_array) -> Callable[[Array], Array]:
    """A solver for a matrix that needs no pivoting, as a Laplacian does not."""
    tuning = {"diag_pivot_thresh": 0, "panel_size": 1, "relax": 1}
    try:
        return splu(
            matrix.tocsc(), "MMD_AT_PLUS_A", options={"SymmetricMode": True}, **tuning
        ).solve
    except RuntimeError as error:
        raise ShapeError("the surface is degenerate") from error


def solve_inside(
    matrix: sparse.csr_array, fixed: Array, fixed_values: Array, source: Array | None = None
) -> Array:
    """Solve ``matrix @ x = source`` at the vertices that are not ``fixed``."""
    values = np.zeros((matrix.shape[0], *fixed_values.shape[1:]))
    values[fixed] = fixed_values
    free = np.delete(np.arange(len(values)), fixed)
    load = -(matrix @ values) + (0 if source is None else source)
    values[free] = factorise(matrix[free][:, free])(load[free])
    return values
