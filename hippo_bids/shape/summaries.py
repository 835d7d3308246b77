"""A fitted side as rows: its measures by region, and every map by lamella."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from hippo_bids.core.image import Array
from hippo_bids.core.maps import ProfileRow, RegionValue
from hippo_bids.core.regions import PARTS, WHOLE, Segmentation
from hippo_bids.core.surfaces import VertexLabels, VertexMap
from hippo_bids.measures.vertices import label_regions, vertex_means
from hippo_bids.shape.rebuild import BOUNDARY_TRIANGLES, join_faces
from hippo_bids.shape.rectangle import COLUMNS, ROWS
from hippo_bids.shape.side import SideShape
from hippo_bids.shape.unfolding import commonest_label


def region_values(side: SideShape, segmentation: Segmentation) -> list[RegionValue]:
    measures, areas = side.measures, side.measures.areas_mm2.ravel()
    regions = {WHOLE: np.ones(len(areas), bool)}
    if segmentation.parts is not None:
        parts = commonest_label(side.core_points, segmentation.parts, PARTS, segmentation.mask)
        regions |= label_regions(VertexLabels(parts, PARTS))
    rows = []
    for item in side.maps:
        subfields = label_regions(side.subfields_of(item.metric))
        rows += vertex_means(side.hemi, item, subfields | regions, areas)
    scalars = {
        "axis_length": (measures.axis_length_mm, "mm"),
        "length_medial": (measures.lengths_mm[0], "mm"),
        "length_lateral": (measures.lengths_mm[-1], "mm"),
        "width": (measures.widths_mm.mean(), "mm"),
    }
    if not side.keeps_first_visit:
        scalars["axis_curvature"] = (measures.axis_curvature_per_mm.mean(), "1/mm")
    return rows + [
        RegionValue(side.hemi, WHOLE, metric, unit, float(value))
        for metric, (value, unit) in scalars.items()
    ]


def lamella_profile(side: SideShape, maps: Sequence[VertexMap]) -> list[ProfileRow]:
    measures, lamellae, labels = side.measures, side.lamellae, side.lamella_labels
    voxel_counts = np.bincount(labels.data.ravel(), minlength=len(lamellae.edges_mm))[1:]
    rows = side.profile("volume", "mm^3", voxel_counts * labels.grid.voxel_volume_mm3)
    rows += side.profile("width", "mm", lamellae.means(measures.widths_mm))
    if not side.keeps_first_visit:
        curvatures = lamellae.means(measures.axis_curvature_per_mm)
        rows += side.profile("axis_curvature", "1/mm", curvatures)
    for item in maps:
        means = lamellae.means(item.values.reshape(measures.areas_mm2.shape), measures.areas_mm2)
        rows += side.profile(item.metric, item.unit, means, item.acq)
    return rows


def triangle_lamellae(side: SideShape) -> Array:
    """The lamella of each triangle of the rebuilt boundary."""
    u = np.indices((ROWS, COLUMNS))[0] / (ROWS - 1)
    corners_u = join_faces(u, u)[BOUNDARY_TRIANGLES]
    return side.lamellae.at((corners_u.min(axis=1) + corners_u.max(axis=1)) / 2)
