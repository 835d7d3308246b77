"""Thickness, curvature, gyrification, widths and lengths of a fitted model."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.interpolate import make_lsq_spline

from hippo_bids.core.image import Array
from hippo_bids.imaging.mesh import arc_length, dot, length, unit
from hippo_bids.shape.alignment import SurfaceGauge
from hippo_bids.shape.model import ShapeModel
from hippo_bids.shape.rebuild import INFERIOR, SUPERIOR
from hippo_bids.shape.rectangle import AXIS_COLUMN, grid_mesh
from hippo_bids.shape.sheet import Sheet

_SURFACE_BLUR_MM = 1.0
# Finer detail depends on the voxel size, and is left out of the thickness.
_THICKNESS_SCALE_MM = 1.45
_AXIS_SPANS = 8

VERTEX_UNITS = {
    "thickness": "mm",
    "thickness_superior": "mm",
    "thickness_inferior": "mm",
    "curvature_superior": "1/mm",
    "curvature_inferior": "1/mm",
    "gyrification": "1",
}


@dataclass(frozen=True, eq=False)
class Morphometry:
    """The measures of a shape model, on its grid of 129 rows and 49 columns.

    Attributes
    ----------
    maps
        Arrays (129, 49) by name: ``thickness``, ``thickness_superior`` and ``thickness_inferior``
        in mm, ``curvature_superior`` and ``curvature_inferior`` in 1/mm, and ``gyrification``.
    areas_mm2
        The area (129, 49) of the medial surface at each grid point, in mm².
    widths_mm
        The length (129,) of each row, from the medial to the lateral edge, in mm.
    lengths_mm
        The length (49,) of each column, from the anterior to the posterior end, in mm.
    axis_curvature_per_mm
        The curvature (129,) of the long axis at each row, in 1/mm.
    """

    maps: dict[str, Array]
    areas_mm2: Array
    widths_mm: Array
    lengths_mm: Array
    axis_curvature_per_mm: Array

    @property
    def axis_length_mm(self) -> float:
        """The length of the long axis, in mm."""
        return float(self.lengths_mm[AXIS_COLUMN])


def _distance_from_sheet(sheet: Sheet, points: Array) -> Array:
    """Signed distance to the nearest point of the sheet, positive above it."""
    feet = sheet.lift(points)
    for _ in range(4):
        normals = sheet.normals(feet)
        below = points - normals * dot(points - feet, normals)[..., None]
        feet = sheet.lift(feet + 0.7 * (below - feet))
    return dot(points - feet, sheet.normals(feet))


def _line_lengths(medial: Array, tips: Array) -> Array:
    """Lengths of the grid lines along the first axis, each continued to the fold curve.

    The edge of the medial surface is smoothed, and in a later visit it is the baseline's. The spoke
    tips at the edge give the true extent.
    """
    lengths = arc_length(medial)[-1]
    for end, inner in ((0, 1), (-1, -2)):
        lengths += dot(tips[end] - medial[end], unit(medial[end] - medial[inner]))
    return lengths.clip(0, None)


def _curvature(curve: Array) -> Array:
    """|r′ × r″| / |r′|³ of a least-squares spline through evenly spaced points."""
    places = np.linspace(0, 1, len(curve))
    knots = np.r_[0, 0, 0, np.linspace(0, 1, _AXIS_SPANS + 1), 1, 1, 1]
    spline = make_lsq_spline(places, curve, knots)
    velocity = spline(places, 1)
    return length(np.cross(velocity, spline(places, 2))) / length(velocity) ** 3


def measure_model(model: ShapeModel) -> Morphometry:
    """Measure the thickness, curvature, gyrification, widths and lengths of a model.

    Superior and inferior thickness are the distances from the spoke tips to the medial surface, and
    ``thickness`` is their sum. Mean curvature is positive where the boundary is convex.
    Gyrification is the mean area of the two faces divided by the area of the medial surface between
    them.

    Parameters
    ----------
    model
        The result of `fit_model` or `refit_model`.

    Returns
    -------
    Morphometry
        The measures on the model's grid.

    References
    ----------
    Gao et al., as for `fit_model`.
    """
    boundary, medial = model.boundary, grid_mesh(model.medial)
    heights = _distance_from_sheet(model.sheet, boundary.points)
    heights = boundary.low_pass(heights, _THICKNESS_SCALE_MM)
    thickness = (heights[SUPERIOR] - heights[INFERIOR]).clip(0, None)
    superior = heights[SUPERIOR].clip(0, thickness)

    bending = dot(boundary.laplacian() @ boundary.points, boundary.normals)
    curvature = boundary.smoother(_SURFACE_BLUR_MM)(bending / (2 * boundary.vertex_areas))
    face_areas = medial.to_vertices(boundary.areas.reshape(2, -1).mean(axis=0))
    gyrification = medial.smoother(_SURFACE_BLUR_MM)(face_areas / medial.vertex_areas)
    return Morphometry(
        maps={
            "thickness": thickness,
            "thickness_superior": superior,
            "thickness_inferior": thickness - superior,
            "curvature_superior": curvature[SUPERIOR],
            "curvature_inferior": curvature[INFERIOR],
            "gyrification": gyrification[SUPERIOR],
        },
        areas_mm2=medial.vertex_areas[SUPERIOR],
        widths_mm=_line_lengths(model.medial.swapaxes(0, 1), model.superior.swapaxes(0, 1)),
        lengths_mm=_line_lengths(model.medial, model.superior),
        axis_curvature_per_mm=_curvature(model.medial[:, AXIS_COLUMN]),
    )


def measure_change(baseline: ShapeModel, later: ShapeModel) -> dict[str, Array]:
    """Later minus baseline on the grid, for a model from :func:`refit_model`.

    Beside the keys of ``VERTEX_UNITS``, ``surface_superior`` and ``surface_inferior`` say how far
    each face has moved outwards, in mm.
    """
    before, after = measure_model(baseline).maps, measure_model(later).maps
    # Averaging the distances in both directions cancels the meshes' discretisation error.
    there, back = (
        SurfaceGauge(end.boundary).gaps(start.tips, start.boundary.normals)[0]
        for start, end in ((baseline, later), (later, baseline))
    )
    outwards = (there - back) / 2
    moved = {"surface_superior": outwards[SUPERIOR], "surface_inferior": outwards[INFERIOR]}
    return {metric: after[metric] - before[metric] for metric in before} | moved
