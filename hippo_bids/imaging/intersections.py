"""Finding the triangles of a mesh that pass through one another."""

from __future__ import annotations

from typing import Any

import numpy as np
from numba import njit

from hippo_bids.core.image import Array
from hippo_bids.imaging.mesh import Mesh

# Neighbouring triangles are often coplanar, and rounding must not make them cross.
_IN_PLANE_MM = 1e-9
_MOST_CELLS = 96
# Without the wrappers that Python would call, a function compiles in half the time.
_INNER: dict[str, Any] = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}


@njit(**_INNER)
def _volume(points: Array, origin: int, a: int, b: int, c: int) -> float:
    """Six times the signed volume of a tetrahedron."""
    x, y, z = points[origin, 0], points[origin, 1], points[origin, 2]
    ax, ay, az = points[a, 0] - x, points[a, 1] - y, points[a, 2] - z
    bx, by, bz = points[b, 0] - x, points[b, 1] - y, points[b, 2] - z
    cx, cy, cz = points[c, 0] - x, points[c, 1] - y, points[c, 2] - z
    return ax * (by * cz - bz * cy) + ay * (bz * cx - bx * cz) + az * (bx * cy - by * cx)


@njit(**_INNER)
def _pierces(points: Array, triangles: Array, first: int, second: int, in_plane: float) -> bool:
    a, b, c = triangles[second, 0], triangles[second, 1], triangles[second, 2]
    for corner in range(3):
        start, end = triangles[first, corner], triangles[first, (corner + 1) % 3]
        if (start == a) | (start == b) | (start == c) | (end == a) | (end == b) | (end == c):
            continue
        before, after = _volume(points, a, b, c, start), _volume(points, a, b, c, end)
        if before * after < 0 and min(abs(before), abs(after)) > in_plane:
            side = _volume(points, start, a, b, end)
            if (
                side * _volume(points, start, b, c, end)
                > 0
                < side * _volume(points, start, c, a, end)
            ):
                return True
    return False


@njit(cache=True, nogil=True)
def _sort_into_columns(cells: Array, width: int, ends: Array, members: Array) -> None:
    """List each triangle in the columns that it touches, advancing their ``ends``.

    With no ``members``, this only counts them.
    """
    for index in range(len(cells)):
        for row in range(cells[index, 0, 1], cells[index, 1, 1] + 1):
            for column in range(cells[index, 0, 2], cells[index, 1, 2] + 1):
                if len(members):
                    members[ends[row * width + column]] = index
                ends[row * width + column] += 1


@njit(cache=True, nogil=True)
def _search(mesh: tuple, boxes: Array, cells: Array, columns: tuple, found: Array) -> None:
    """Sweeps along the first axis, in each column of a grid over the other two.

    The triangles are sorted along that axis. ``boxes`` and ``cells`` are (triangle, 2, 3).
    """
    points, triangles, in_plane = mesh
    width, starts, ends, members = columns
    for cell in range(len(ends)):
        for place in range(starts[cell], ends[cell]):
            one = members[place]
            for later in range(place + 1, ends[cell]):
                other = members[later]
                if boxes[other, 0, 0] > boxes[one, 1, 0]:
                    break
                # A pair is tried only in the first column that holds both.
                row, column = (
                    max(cells[one, 0, 1], cells[other, 0, 1]),
                    max(cells[one, 0, 2], cells[other, 0, 2]),
                )
                if (
                    (row * width + column == cell)
                    & (boxes[other, 0, 1] <= boxes[one, 1, 1])
                    & (boxes[one, 0, 1] <= boxes[other, 1, 1])
                    & (boxes[other, 0, 2] <= boxes[one, 1, 2])
                    & (boxes[one, 0, 2] <= boxes[other, 1, 2])
                ) and (
                    _pierces(points, triangles, one, other, in_plane[other])
                    or _pierces(points, triangles, other, one, in_plane[one])
                ):
                    found[one] = found[other] = True


def _columns_of(cells: Array) -> tuple[int, Array, Array, Array]:
    """The grid's width, where each column starts and ends in a list of triangles, and that list."""
    width = int(cells[:, 1, 2].max()) + 1
    counts = np.zeros((cells[:, 1, 1].max() + 1) * width, np.int64)
    _sort_into_columns(cells, width, counts, np.empty(0, np.int64))
    starts = np.cumsum(counts) - counts
    ends, members = starts.copy(), np.empty(counts.sum(), np.int64)
    _sort_into_columns(cells, width, ends, members)
    return width, starts, ends, members


def intersecting_triangles(mesh: Mesh) -> Array:
    """True for each triangle that an edge of another pierces, or that pierces another."""
    points, triangles = mesh.points, mesh.triangles
    found = np.zeros(len(triangles), bool)
    if not len(triangles):
        return found
    a, b, c = points[triangles.T].astype(float)
    boxes = np.stack([np.minimum(np.minimum(a, b), c), np.maximum(np.maximum(a, b), c)], axis=1)
    cell_mm = max(
        2 * np.mean(boxes[:, 1] - boxes[:, 0]), np.ptp(points, axis=0).max() / _MOST_CELLS
    )
    cells = ((boxes - points.min(axis=0)) / max(cell_mm, 1e-9)).astype(np.int64)
    in_plane = _IN_PLANE_MM * np.linalg.norm(np.cross(b - a, c - a), axis=1)
    order = np.argsort(boxes[:, 0, 0])
    cells, in_order = cells[order], found.copy()
    ordered = np.array(points, float, order="C"), triangles[order].astype(np.int64), in_plane[order]
    _search(ordered, boxes[order], cells, _columns_of(cells), in_order)
    found[order] = in_order
    return found
