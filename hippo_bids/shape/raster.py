"""Which points of a grid lie in which triangles: inverting a flat map, and voxelising."""

from __future__ import annotations

import numpy as np

from hippo_bids.core.image import Array, Grid, Image
from hippo_bids.imaging.mesh import Mesh

# Moves rays off the edges and vertices, where they would count twice.
_RAY_OFFSET_VOXELS = np.array([1.37e-5, 2.11e-5])


def cross_2d(first: Array, second: Array) -> Array:
    return first[..., 0] * second[..., 1] - first[..., 1] * second[..., 0]


def _covered(
    corners: Array, rows: Array, columns: Array, tolerance: float = 0.0
) -> tuple[Array, Array, Array, Array]:
    """Triangle, row, column and barycentric weights of each grid point in triangles (m, 3, 2)."""
    low, high = corners.min(axis=1) - tolerance, corners.max(axis=1) + tolerance
    first_row = np.searchsorted(rows, low[:, 0])
    first_column = np.searchsorted(columns, low[:, 1])
    widths = np.searchsorted(columns, high[:, 1], "right") - first_column
    counts = (np.searchsorted(rows, high[:, 0], "right") - first_row) * widths
    triangle = np.repeat(np.arange(len(corners)), counts)
    place = np.arange(len(triangle)) - np.repeat(np.cumsum(counts) - counts, counts)
    row, column = np.divmod(place, widths[triangle])
    row, column = row + first_row[triangle], column + first_column[triangle]
    offsets = corners[triangle] - np.column_stack([rows[row], columns[column]])[:, None]
    weights = cross_2d(np.roll(offsets, -1, axis=1), np.roll(offsets, 1, axis=1))
    with np.errstate(divide="ignore", invalid="ignore"):
        weights /= weights.sum(axis=1, keepdims=True)
    inside = weights.min(axis=1) >= -tolerance
    return triangle[inside], row[inside], column[inside], weights[inside]


def invert_map(flat: Array, triangles: Array, values: Array, rows: Array, columns: Array) -> Array:
    """Vertex ``values`` (n, k) at a grid in the plane of ``flat`` (n, 2); NaN off the mesh."""
    triangle, row, column, weights = _covered(flat[triangles], rows, columns, 1e-7)
    sampled = np.full((len(rows), len(columns), values.shape[1]), np.nan)
    sampled[row, column] = np.einsum("nc,nck->nk", weights, values[triangles[triangle]])
    return sampled


def fill_polygon(corners: Array, shape: tuple[int, ...]) -> Array:
    """The pixels whose centres lie inside a closed polygon (n, 2), by counting crossings."""
    following, rows = np.roll(corners, -1, axis=0), np.arange(shape[0])[:, None]
    row, edge = np.nonzero((corners[:, 0] <= rows) != (following[:, 0] <= rows))
    start, step = corners[edge], following[edge] - corners[edge]
    column = np.ceil(start[:, 1] + (row - start[:, 0]) * step[:, 1] / step[:, 0])
    crossings = np.zeros((shape[0], shape[1] + 1), int)
    np.add.at(crossings, (row, column.clip(0, shape[1]).astype(int)), 1)
    return np.cumsum(crossings, axis=1)[:, :-1] % 2 == 1


def voxelise(surface: Mesh, grid: Grid) -> Image:
    """The voxels whose centres lie inside a closed surface, by counting crossings."""
    corners = grid.to_voxel(surface.points)[surface.triangles]
    rows, columns = (np.arange(grid.shape[axis]) + _RAY_OFFSET_VOXELS[axis] for axis in (0, 1))
    triangle, row, column, weights = _covered(corners[..., :2], rows, columns)
    depth = np.ceil((weights * corners[triangle, :, 2]).sum(axis=1))
    crossings = np.zeros((len(rows), len(columns), grid.shape[2] + 1), np.uint8)
    np.add.at(crossings, (row, column, depth.clip(0, grid.shape[2]).astype(int)), 1)
    return Image(np.cumsum(crossings, axis=2, dtype=np.uint8)[..., :-1] % 2 == 1, grid.affine)
