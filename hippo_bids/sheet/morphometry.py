"""The sheet's thickness, curvature and gyrification, by vertex and by subfield."""

from __future__ import annotations

import numpy as np

from hippo_bids.core.image import Array
from hippo_bids.core.maps import RegionValue
from hippo_bids.core.regions import WHOLE
from hippo_bids.core.surfaces import VertexMap
from hippo_bids.imaging.mesh import TINY, Mesh, dot
from hippo_bids.measures.vertices import label_regions, vertex_means
from hippo_bids.sheet.fit import Sheet
from hippo_bids.sheet.template import load_sheet_template

_CURVATURE_BLUR_MM = 1.5


def _flat_areas_mm2() -> Array:
    flat = load_sheet_template().flat
    return Mesh(np.pad(flat.points, ((0, 0), (0, 1))), flat.triangles).vertex_areas


def mean_curvature(mesh: Mesh, sigma_mm: float) -> Array:
    """In 1/mm, positive where the surface is convex towards its normals; smoothed along it."""
    is_inner = np.ones(len(mesh.points))
    is_inner[mesh.border()] = 0  # where the Laplacian measures the border, not the surface
    curvature = dot(mesh.laplacian() @ mesh.points, mesh.normals) / (2 * mesh.vertex_areas + TINY)
    smooth = mesh.smoother(sigma_mm)
    return smooth(curvature * is_inner) / smooth(is_inner)


def measure_sheet(sheet: Sheet) -> list[VertexMap]:
    """The sheet's three measures at each vertex.

    Parameters
    ----------
    sheet
        The result of :func:`fit_sheet`.

    Returns
    -------
    list[VertexMap]
        ``sheet_thickness`` in mm; ``sheet_curvature``, the mean curvature of the mid-thickness
        surface in 1/mm, positive where it curls around the SRLM; and ``sheet_gyrification``, its
        area divided by that in HippUnfold's unfolded space.

    References
    ----------
    The measures are those of Ma et al. 2025, after DeKraker et al. 2022.
    """
    mesh = Mesh(sheet.midthickness, sheet.triangles)
    return [
        VertexMap("sheet_thickness", "mm", sheet.thickness_mm),
        VertexMap("sheet_curvature", "1/mm", mean_curvature(mesh, _CURVATURE_BLUR_MM)),
        VertexMap("sheet_gyrification", "1", mesh.vertex_areas / _flat_areas_mm2()),
    ]


def subfield_means(sheet: Sheet) -> list[RegionValue]:
    """Means weighted by area, and the areas. Gyrification is the ratio of the two total areas."""
    areas_mm2 = Mesh(sheet.midthickness, sheet.triangles).vertex_areas
    regions = {WHOLE: areas_mm2 >= 0} | label_regions(load_sheet_template().subfields)
    rows = []
    for item, weights in zip(
        measure_sheet(sheet), (areas_mm2, areas_mm2, _flat_areas_mm2()), strict=True
    ):
        rows += vertex_means(sheet.hemi, item, regions, weights)
    for name, members in regions.items():
        total_mm2 = float(areas_mm2[members].sum())
        rows.append(
            RegionValue(sheet.hemi, name, "sheet_area", "mm^2", total_mm2, n=int(members.sum()))
        )
    return rows
