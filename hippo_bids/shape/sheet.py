"""The inscribed medial surface: a spline through the Voronoi points, out to the fold curve.

In this package, "sheet" means that surface. It is a height function z(x, y) in the hippocampus's
frame, so it cannot fold or cross itself.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import ndimage, sparse
from scipy.interpolate import BSpline, NdBSpline
from scipy.spatial import KDTree, Voronoi
from skimage.measure import find_contours

from hippo_bids.core.image import Array
from hippo_bids.imaging.mesh import Mesh, ShapeError, dot, length, unit
from hippo_bids.shape.boundary import Boundary
from hippo_bids.shape.fold import Face, Faces, cut_at_fold
from hippo_bids.shape.raster import fill_polygon

_KNOT_SPACING_MM = 3.0
# Weight of the thin-plate energy against the squared residual per mm².
_STIFFNESS_MM4 = 3.0
_SAMPLE_SPACING_MM = 1.0
_VORONOI_SPACING_MM = 1.3
_EQUALISING_ROUNDS = 3
_FOLD_BLUR_MM = 1.2
_FOLD_NORMAL_WEIGHT_MM = 1.5
_OUTLINE_BLUR_MM = 1.7
_OUTLINE_PIXEL_MM = 0.2


@dataclass(frozen=True, eq=False)
class Sheet:
    spline: NdBSpline

    def lift(self, points: Array) -> Array:
        """The points of the sheet at the x and y of ``points`` (..., 2 or 3)."""
        return np.concatenate([points[..., :2], self.spline(points[..., :2])[..., None]], axis=-1)

    def normals(self, points: Array) -> Array:
        slopes = [self.spline(points[..., :2], nu=order) for order in ((1, 0), (0, 1))]
        return unit(np.stack([-slopes[0], -slopes[1], np.ones_like(slopes[0])], axis=-1))

    def elevation(self, points: Array) -> Array:
        """Signed distance from the tangent plane straight below or above."""
        return dot(points - self.lift(points), self.normals(points))


def _fit(points: Array, areas_mm2: Array, extent: Array) -> Sheet:
    """Minimise Σ area · residual² + stiffness · ∫ (z_xx² + 2 z_xy² + z_yy²), as a P-spline."""
    first, last = np.floor(extent / _KNOT_SPACING_MM)
    knots = [np.arange(a - 4, b + 6) * _KNOT_SPACING_MM for a, b in zip(first, last, strict=True)]
    along, across = (
        BSpline.design_matrix(points[:, axis].clip(*extent[:, axis]), knots[axis], 3).toarray()
        for axis in (0, 1)
    )
    design = sparse.csr_array((along[:, :, None] * across[:, None, :]).reshape(len(points), -1))
    normal_matrix = (design.T @ (design * areas_mm2[:, None])).toarray()
    shape = along.shape[1], across.shape[1]
    for orders, weight in (((2, 0), 1), ((1, 1), 2), ((0, 2), 1)):
        steps = [np.diff(np.eye(n), k, axis=0) for n, k in zip(shape, orders, strict=True)]
        penalty = np.kron(steps[0].T @ steps[0], steps[1].T @ steps[1])
        normal_matrix += weight * _STIFFNESS_MM4 / _KNOT_SPACING_MM**2 * penalty
    coefficients = np.linalg.solve(normal_matrix, design.T @ (areas_mm2 * points[:, 2]))
    return Sheet(NdBSpline(tuple(knots), coefficients.reshape(shape), 3))


def _bins(points: Array, spacing_mm: float) -> Array:
    """A bin number for each point, the same within a cube or square of the lattice."""
    cells = np.rint(points / spacing_mm).astype(int)
    cells -= cells.min(axis=0)
    return np.ravel_multi_index(tuple(cells.T), tuple(cells.max(axis=0) + 1))


def _voronoi_points(boundary: Boundary) -> tuple[Array, Array]:
    """Interior Voronoi vertices and the area that each stands for.

    Side branches of the medial axis, whose inscribed spheres do not touch both faces, get low
    weights.
    """
    sites = np.unique(_bins(boundary.mesh.points, _VORONOI_SPACING_MM), return_index=True)[1]
    vertices = Voronoi(boundary.mesh.points[sites], qhull_options="Qbb QJ").vertices
    vertices = vertices[boundary.level(vertices) > 0]
    if len(vertices) < 10:
        raise ShapeError("the label is too thin to have a medial surface")
    touching = KDTree(boundary.mesh.points[sites]).query(vertices, 4)[1]
    spread = np.ptp(boundary.mesh.normals[sites][touching, 2], axis=1) / 2
    column = _bins(vertices[:, :2], _SAMPLE_SPACING_MM)
    weights = spread**4
    return vertices, _SAMPLE_SPACING_MM**2 * weights / (np.bincount(column, weights)[column] + 0.2)


class FoldCutter:
    """Cuts a boundary along the fold curve, where the medial surface meets it.

    Where the label is thin, the medial surface may cross the boundary just short of its edge. A
    term in the boundary's normal moves the cut onto the crest.
    """

    def __init__(self, mesh: Mesh) -> None:
        self._mesh = mesh
        self._smooth = mesh.smoother(_FOLD_BLUR_MM)

    def cut(self, sheet: Sheet) -> Faces:
        facing = dot(self._mesh.normals, sheet.normals(self._mesh.points))
        elevation = sheet.elevation(self._mesh.points) + _FOLD_NORMAL_WEIGHT_MM * facing
        return cut_at_fold(self._mesh, self._smooth(elevation))


def _footprint(fold: Array, pixel_mm: float, margin_mm: float) -> tuple[Array, Array]:
    """The pixels inside the fold curve seen from above, and the place of the first."""
    origin = np.floor((fold[:, :2].min(axis=0) - margin_mm) / pixel_mm) * pixel_mm
    shape = ((fold[:, :2].max(axis=0) + margin_mm - origin) / pixel_mm).astype(int) + 2
    return fill_polygon((fold[:, :2] - origin) / pixel_mm, tuple(shape)), origin


def _normal_spoke_lengths(face: Face, origins: Array) -> Array:
    """The distance from each origin to the face's nearest vertex; negative outside the label."""
    tips = KDTree(face.mesh.points).query(origins)[1]
    spokes = face.mesh.points[tips] - origins
    return length(spokes) * np.sign(dot(spokes, face.mesh.normals[tips]))


def _equalise(sheet: Sheet, faces: Faces, extent: Array) -> Sheet:
    """Move the sheet so that its superior and inferior normal spokes are equally long."""
    inside, origin = _footprint(faces.fold, _SAMPLE_SPACING_MM, 0)
    origins = sheet.lift(origin + np.argwhere(inside) * _SAMPLE_SPACING_MM)
    superior = _normal_spoke_lengths(faces.superior, origins)
    inferior = _normal_spoke_lengths(faces.inferior, origins)
    centred = origins + sheet.normals(origins) * ((superior - inferior) / 2)[:, None]
    steps_mm = length(faces.fold - np.roll(faces.fold, 1, axis=0))
    areas = (
        np.concatenate([np.full(len(origins), _SAMPLE_SPACING_MM), steps_mm]) * _SAMPLE_SPACING_MM
    )
    return _fit(np.vstack([centred, faces.fold]), areas, extent)


def fit_sheet(boundary: Boundary) -> tuple[Sheet, Faces]:
    """The medial surface, and the two faces into which it cuts the boundary."""
    points = boundary.mesh.points[:, :2]
    extent = np.array([points.min(axis=0), points.max(axis=0)])
    sheet = _fit(*_voronoi_points(boundary), extent)
    cutter = FoldCutter(boundary.mesh)
    for _ in range(_EQUALISING_ROUNDS):
        sheet = _equalise(sheet, cutter.cut(sheet), extent)
    return sheet, cutter.cut(sheet)


def outline(fold: Array) -> Array:
    """The sheet's edge (n, 2): the fold curve as a smooth level line, which cannot cross itself."""
    inside, origin = _footprint(fold, _OUTLINE_PIXEL_MM, 4 * _OUTLINE_BLUR_MM)
    sigma = _OUTLINE_BLUR_MM / _OUTLINE_PIXEL_MM
    blurred = ndimage.gaussian_filter(inside.astype(float), sigma)
    level = 2 * blurred - ndimage.gaussian_filter(blurred, sigma)
    contours = find_contours(level, 0.5, positive_orientation="high")
    if not contours:
        raise ShapeError("the label is too narrow to have a medial surface")
    return origin + max(contours, key=len)[:-1] * _OUTLINE_PIXEL_MM
