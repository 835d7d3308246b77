"""Spokes from the medial grid to each face of the boundary.

Each face is mapped onto the same rectangle as the medial surface. A spoke joins its origin on the
medial surface to its tip, the point of the face with the same rectangle coordinates. Tips therefore
lie on the boundary by construction, and keep the order of their origins because the map is
one-to-one.
"""

from __future__ import annotations

import numpy as np
from scipy import ndimage, sparse
from scipy.spatial import KDTree

from hippo_bids.core.image import Array
from hippo_bids.imaging.mesh import (
    TINY,
    Mesh,
    arc_length,
    dot,
    graph_laplacian,
    length,
    on_loop,
    solve_inside,
    unit,
)
from hippo_bids.shape.fold import Face, Faces
from hippo_bids.shape.raster import cross_2d
from hippo_bids.shape.rectangle import Rectangle
from hippo_bids.shape.sheet import Sheet

_RIM_BLUR_MM = 1.5
_RIM_STEP_MM = 0.1
# Spokes are normal to the boundary as seen at this scale, and vary smoothly below it.
_NORMAL_SCALE_MM = 2.5
_REFINING_ROUNDS = 6
# Boundary area per medial area above which a bulge is given more spokes.
_TOLERATED_STRETCH = 3.5


def _parametrise(curve: Array) -> tuple[Array, Array]:
    """Each point's relative arc length along a closed curve, and evenly spaced samples of it.

    A sample is x, y and the direction, which tells apart the two edges of a narrow strip.
    """
    distance = arc_length(np.vstack([curve, curve[:1]]))
    share = distance[:-1] / distance[-1]
    even = np.linspace(0, 1, round(distance[-1] / _RIM_STEP_MM), endpoint=False)
    samples = on_loop(even, share, curve[:, :2])
    directions = unit(np.roll(samples, -8, axis=0) - np.roll(samples, 8, axis=0))
    return share, np.column_stack([samples, directions])


def _rim_on_rectangle(fold: Array, rectangle: Rectangle) -> Array:
    """Map the points of the fold curve to the rectangle's border, preserving their order."""
    share, samples = _parametrise(fold)
    rim_share, rim_samples = _parametrise(rectangle.mesh.points[: rectangle.rim_count])
    even = np.arange(len(samples)) / len(samples)
    nearest = KDTree(rim_samples).query(samples)[1] / len(rim_samples)

    # Expressed as an offset from uniform spacing, the match is periodic and can be sorted and
    # smoothed.
    mean_lead = np.angle(np.exp(2j * np.pi * (nearest - even)).sum()) / (2 * np.pi)
    lead = (nearest - even - mean_lead + 0.5) % 1 - 0.5
    ordered = np.sort(np.concatenate([even + lead + turn for turn in (-1, 0, 1)]))
    lead = ordered[len(even) : -len(even)] - even
    blurred = ndimage.gaussian_filter1d(lead, _RIM_BLUR_MM / _RIM_STEP_MM, mode="wrap")
    place = (share + mean_lead + 0.97 * np.interp(share, even, blurred, period=1)) % 1

    for corner in rim_share[rectangle.corners]:
        place[np.abs((place - corner + 0.5) % 1 - 0.5).argmin()] = corner
    return on_loop(place, rim_share, rectangle.flat[: rectangle.rim_count])


def _flat_areas(flat: Array, triangles: Array) -> Array:
    first, second, third = flat[triangles.T]
    return cross_2d(second - first, third - first) / 2


def _make_one_to_one(face: Face, flat: Array) -> Array:
    """The one-to-one map that equals ``flat`` if that is one-to-one already.

    Each vertex becomes a mean of its neighbours with positive mean-value weights, which inside a
    convex border cannot fold (Floater 2003, Mean value coordinates).
    """
    mesh = Mesh(np.column_stack([flat, np.zeros(len(flat))]), face.mesh.triangles)
    half_tangents = np.tan(mesh.angles.clip(1e-6, np.pi - 1e-6) / 2)
    start, end = mesh.edges.T
    lengths = length(flat[start] - flat[end]) + TINY
    forward = mesh.edge_matrix(np.roll(half_tangents, -1, axis=1).ravel() / lengths)
    backward = mesh.edge_matrix(np.roll(half_tangents, 1, axis=1).ravel() / lengths)
    return solve_inside(graph_laplacian(forward + backward.T), face.rim, flat[face.rim])


def _normal_origins(
    face: Face, side: int, sheet: Sheet, rectangle: Rectangle
) -> tuple[Array, Array]:
    """Where each vertex's inward normal meets the sheet, on the rectangle, and its weight."""
    points = face.mesh.points
    normals = unit(face.mesh.smoother(_NORMAL_SCALE_MM / 2)(face.mesh.normals))
    facing = side * dot(normals, sheet.normals(points))
    reach_mm = side * sheet.elevation(points) / np.maximum(facing, 0.3)
    origins = points - normals * reach_mm[:, None]
    nearest = KDTree(rectangle.mesh.points[:, :2]).query(origins[:, :2])[1]
    return rectangle.flat[nearest], facing.clip(0, 1) ** 4


def _flatten(face: Face, side: int, border: Array, sheet: Sheet, rectangle: Rectangle) -> Array:
    """Minimise ∫ c (|∇ψ|² + w |ψ − ψ₀|² / scale²) over maps ψ to the rectangle.

    ψ₀ is where the inward normal meets the medial surface. Lowering the conductivity c of a bulge,
    such as the uncus, gives it more of the rectangle.
    """
    mesh = face.mesh
    origins, weights = _normal_origins(face, side, sheet, rectangle)
    pull = weights * mesh.vertex_areas / _NORMAL_SCALE_MM**2
    medial = rectangle.mesh
    magnification = medial.vertex_areas / medial.to_vertices(
        _flat_areas(rectangle.flat, medial.triangles)
    )
    on_sheet = KDTree(rectangle.flat)
    smooth = mesh.smoother(0.6)
    log_conductivity = np.zeros(len(mesh.points))
    for remaining in reversed(range(_REFINING_ROUNDS)):
        held = pull * np.exp(3 * log_conductivity)
        stiffness = mesh.laplacian(np.exp(log_conductivity[mesh.triangles].mean(axis=1)))
        matrix = stiffness + sparse.diags_array(held)
        flat = solve_inside(matrix, face.rim, border, held[:, None] * origins)
        if remaining:
            covered = mesh.to_vertices(side * _flat_areas(flat, mesh.triangles))
            covered *= magnification[on_sheet.query(flat)[1]] / mesh.vertex_areas
            excess = -np.log(_TOLERATED_STRETCH * smooth(covered).clip(0.02, None))
            log_conductivity -= 0.5 * excess.clip(0, None)
    return _make_one_to_one(face, flat)


def fit_tips(faces: Faces, sheet: Sheet, rectangle: Rectangle) -> tuple[Array, Array]:
    """The superior and the inferior tips, each (ROWS, COLUMNS, 3); they meet at the rim."""
    border = _rim_on_rectangle(faces.fold, rectangle)
    superior, inferior = (
        rectangle.at_grid(_flatten(face, side, border, sheet, rectangle), face.mesh)
        for face, side in ((faces.superior, 1), (faces.inferior, -1))
    )
    return superior, inferior
