"""The conformal map of the medial surface to a rectangle, and the standard grid on it."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.spatial import Delaunay, KDTree
from skimage.measure import points_in_poly

from hippo_bids.core.image import Array
from hippo_bids.imaging.mesh import Mesh, ShapeError, arc_length, length, on_loop, solve_inside
from hippo_bids.shape.raster import invert_map
from hippo_bids.shape.sheet import Sheet

ROWS, COLUMNS = 129, 49
AXIS_COLUMN = COLUMNS // 2
_MESH_SPACING_MM = 0.32
_CORNER_RADII_MM = 0.03 * 1.18 ** np.arange(26)
_RING_POINTS = 34
# How far the two ends of the long axis turn towards the concave side, and half the fraction of the
# outline that each short edge of the rectangle covers.
_END_TURNS_DEGREES = (95.0, 55.0)
_END_HALF_SHARES = (0.035, 0.03)
_END_SOFTNESS_MM = 1.5
_FULL_BEND = 0.2


def _grid_triangles() -> Array:
    index = np.arange(ROWS * COLUMNS).reshape(ROWS, COLUMNS)
    quads = np.stack([index[:-1, :-1], index[1:, :-1], index[1:, 1:], index[:-1, 1:]], axis=-1)
    row, column = np.indices(quads.shape[:2])
    # Diagonals run into the corners, or a triangle there would lie wholly on the rim.
    turned = (row < ROWS // 2) != (column < AXIS_COLUMN)
    quads[turned] = np.roll(quads[turned], 1, axis=-1)
    return quads[..., [0, 1, 2, 0, 2, 3]].reshape(-1, 3)


GRID_TRIANGLES = _grid_triangles()


def grid_mesh(points: Array) -> Mesh:
    return Mesh(points.reshape(-1, 3), GRID_TRIANGLES)


@dataclass(frozen=True, eq=False)
class Rectangle:
    """A conformal map of a fine mesh of the sheet onto [0, modulus] × [0, 1].

    The mesh begins with its ``rim_count`` border vertices, of which ``corners`` are four.
    ``rows`` are the first coordinates of the grid's rows, evenly spaced along the long axis.
    """

    mesh: Mesh
    flat: Array
    rim_count: int
    corners: Array
    rows: Array

    def at_grid(self, flat: Array, mesh: Mesh) -> Array:
        """The points of a mesh that ``flat`` maps to the grid, shape (ROWS, COLUMNS, 3)."""
        columns = np.linspace(0, 1, COLUMNS)
        points = invert_map(flat, mesh.triangles, mesh.points, self.rows, columns)
        if np.isnan(points).any():
            raise ShapeError("the surface does not cover its rectangle")
        return points

    def angular_distortion_degrees(self, medial: Array) -> Array:
        """How much each angle of the grid's triangles differs between rectangle and sheet."""
        flat = np.stack(np.meshgrid(self.rows, np.linspace(0, 1, COLUMNS), 0, indexing="ij"), -1)
        return np.degrees(np.abs(grid_mesh(medial).angles - grid_mesh(flat).angles))


def _corner_positions(curve: Array, share: Array, bend: float) -> Array:
    """The four corners as increasing fractions of the outline, from the anterior medial one.

    Each end is centred on the outline's farthest part in a direction that continues the curve:
    nearly medial in the head, so that the long axis runs into the uncus. A soft maximum, unlike an
    extreme point, moves little when the outline does.
    """
    middles = []
    for towards_tail, turn_degrees in zip((-1, 1), _END_TURNS_DEGREES, strict=True):
        turn = np.radians(turn_degrees) * np.tanh(bend * abs(bend) / _FULL_BEND**2)
        reach = curve @ [towards_tail * np.cos(turn), -np.sin(turn)]
        weights = np.exp((reach - reach.max()) / _END_SOFTNESS_MM) * np.gradient(share)
        weights *= np.clip(towards_tail * curve[:, 0], 0, None)
        middles.append(np.angle(weights @ np.exp(2j * np.pi * share)) / (2 * np.pi))
    head, tail = middles[0], middles[0] + (middles[1] - middles[0]) % 1
    head_half, tail_half = _END_HALF_SHARES
    corners = np.array([head + head_half, tail - tail_half, tail + tail_half, head + 1 - head_half])
    if np.diff(corners).min() < tail_half:
        raise ShapeError("the label has no two distinct ends")
    return corners


def _rim(outline: Array, sheet: Sheet, bend: float) -> tuple[Array, Array]:
    """Points of the outline, denser towards the corners, and the corners' indices among them."""
    distance = arc_length(sheet.lift(np.vstack([outline, outline[:1]])))
    perimeter_mm = distance[-1]
    corners_mm = perimeter_mm * _corner_positions(outline, distance[:-1] / perimeter_mm, bend)
    sides = []
    for first, last in zip(
        corners_mm, [*corners_mm[1:], corners_mm[0] + perimeter_mm], strict=True
    ):
        radii = _CORNER_RADII_MM[last - first - 2 * _CORNER_RADII_MM > _MESH_SPACING_MM]
        count = int((last - first - 2 * radii[-1]) / _MESH_SPACING_MM) + 2
        middle = np.linspace(first + radii[-1], last - radii[-1], count)
        sides.append(np.r_[first, first + radii[:-1], middle, last - radii[-2::-1]])
    rim = on_loop(np.concatenate(sides), distance[:-1], outline, perimeter_mm)
    return rim, np.cumsum([0, *map(len, sides[:-1])])


def _inner_points(rim: Array, corners: Array) -> Array:
    """A triangular lattice, and rings around the corners, where the map is singular."""
    steps = _MESH_SPACING_MM * np.array([1, np.sqrt(0.75)])
    counts = (np.ptp(rim, axis=0) / steps).astype(int) + 2
    lattice = np.indices(tuple(counts)).reshape(2, -1).T.astype(float)
    lattice[:, 0] += lattice[:, 1] % 2 / 2
    lattice = rim.min(axis=0) + lattice * steps
    near_corner = KDTree(rim[corners])
    groups = [lattice[near_corner.query(lattice)[0] > _CORNER_RADII_MM[-1] + _MESH_SPACING_MM / 2]]

    turns = (np.arange(_RING_POINTS) + np.arange(len(_CORNER_RADII_MM))[:, None] / 2) / _RING_POINTS
    rings = (_CORNER_RADII_MM[:, None] * np.exp(2j * np.pi * turns)).ravel()
    for index, centre in enumerate(rim[corners]):
        ring_points = centre + np.column_stack([rings.real, rings.imag])
        groups.append(ring_points[near_corner.query(ring_points)[1] == index])
    points = np.vstack(groups)
    points = points[points_in_poly(points, rim)]
    # Keeping clear of the rim makes each of its segments an edge of the triangulation.
    clearance, nearest = KDTree(rim).query(points)
    spacing = length(np.roll(rim, 1, axis=0) - np.roll(rim, -1, axis=0)) / 2
    return points[clearance > 0.8 * spacing[nearest]]


def _triangulate(rim: Array, corners: Array, sheet: Sheet) -> Mesh:
    # Far points keep the rim off the convex hull, where Qhull makes slivers.
    enclosure = 2 * np.abs(rim).max() * np.array([[1, 1], [1, -1], [-1, 1], [-1, -1]])
    points = np.vstack([rim, _inner_points(rim, corners)])
    triangles = Delaunay(np.vstack([points, enclosure])).simplices
    triangles = triangles[triangles.max(axis=1) < len(points)]
    on_rim = triangles.max(axis=1) < len(rim)
    outside = np.zeros(len(triangles), bool)
    outside[on_rim] = ~points_in_poly(points[triangles[on_rim]].mean(axis=1), rim)
    return Mesh(sheet.lift(points), triangles[~outside])


def conformal_rectangle(outline: Array, sheet: Sheet, bend: float) -> Rectangle:
    """Map the sheet inside an anticlockwise outline to a rectangle.

    Each coordinate is harmonic, fixed on two opposite sides and free on the other two. The pair
    is conformal once the first is scaled by the modulus, √(energy of v / energy of u).
    """
    rim, corners = _rim(outline, sheet, bend)
    mesh = _triangulate(rim, corners, sheet)
    stiffness = mesh.laplacian()
    medial, tail, lateral, head = (
        np.arange(first, last + 1) % len(rim)
        for first, last in zip(corners, [*corners[1:], len(rim)], strict=True)
    )
    u, v = (
        solve_inside(stiffness, np.r_[low, high], np.repeat([0.0, 1.0], [len(low), len(high)]))
        for low, high in ((head, tail), (medial, lateral))
    )
    modulus = np.sqrt((v @ stiffness @ v) / (u @ stiffness @ u))
    flat = np.column_stack([u.clip(0, 1) * modulus, v.clip(0, 1)])

    dense = np.linspace(0, modulus, 8 * ROWS)
    distance = arc_length(
        invert_map(flat, mesh.triangles, mesh.points, dense, np.array([0.5]))[:, 0]
    )
    rows = np.interp(np.linspace(0, distance[-1], ROWS), distance, dense)
    return Rectangle(mesh, flat, len(rim), corners, rows)
