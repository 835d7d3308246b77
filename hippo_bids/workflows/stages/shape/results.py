"""The files, table rows and figures of the shape model."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from hippo_bids.core.maps import RegionValue
from hippo_bids.core.regions import PARTS, WHOLE, Segmentation
from hippo_bids.core.surfaces import VertexLabels, VertexMap
from hippo_bids.io.derivatives import unfolded
from hippo_bids.io.derivatives.names import derivative_name
from hippo_bids.io.derivatives.unfolded import ARMM
from hippo_bids.io.formats import gifti
from hippo_bids.reports.participant.shape import ModelDrawing, model_figure, unfolded_figure
from hippo_bids.reports.unfolded import UnfoldedView
from hippo_bids.shape.rebuild import BOUNDARY_TRIANGLES, join_faces
from hippo_bids.shape.rectangle import COLUMNS, ROWS
from hippo_bids.shape.unfolding import commonest_label
from hippo_bids.workflows.job import Job
from hippo_bids.workflows.stages.shape.side import FLAT, SideShape, label_regions, vertex_means

_GRID = (
    f"Vertex {COLUMNS} i + j is row i of {ROWS}, from anterior to posterior, and column j of "
    f"{COLUMNS}, from medial to lateral."
)
_DRAWN_CHANGES = ("thickness_superior_change", "thickness_inferior_change")


def mask_name(job: Job, hemi: str) -> Path:
    entities = {"hemi": hemi, "space": job.outputs.space, "desc": "hippocampus"}
    return derivative_name(job.visit.id, "anat", "mask", ".nii.gz", **entities)


def _write_surfaces(job: Job, side: SideShape, metadata: Mapping[str, Any]) -> None:
    model = side.model
    entities = {"hemi": side.hemi, "space": job.outputs.space, "desc": "armm"}
    details: dict[str, dict[str, Any]] = {
        "medial": {
            "Description": f"The inscribed medial surface. {_GRID}",
            "ConformalRows": model.rectangle.rows.round(6),
            "ModelToWorld": model.pose.to_world,
            "KeepsFirstVisit": side.keeps_first_visit,
        },
        "boundary": {
            "Description": "The superior spoke tips, in the order of the medial surface's "
            "vertices, then the inferior tips of the vertices that are not on its rim.",
            "Dice": side.quality.dice,
        },
    }
    for suffix, mesh in (
        ("medial", model.medial_surface()),
        ("boundary", model.boundary_surface()),
    ):
        path = job.outputs.path("anat", suffix, ".surf.gii", **entities)
        gifti.write_surface(path, side.hemi, mesh.points, mesh.triangles)
        job.outputs.sidecar(path, {**details[suffix], "Units": "mm", **metadata})
    if side.subfields:
        superior, inferior = side.subfields["superior"], side.subfields["inferior"]
        values = join_faces(*(face.values.reshape(ROWS, COLUMNS) for face in (superior, inferior)))
        path = job.outputs.path("anat", "dseg", ".label.gii", **entities)
        labels = VertexLabels(values, {**superior.names, **inferior.names})
        gifti.write_vertex_labels(path, side.hemi, labels)
        job.outputs.sidecar(path, {"Description": "Subfields beneath the boundary.", **metadata})


def _write_lamellae(job: Job, side: SideShape, metadata: Mapping[str, Any]) -> None:
    entities = {"hemi": side.hemi, "space": job.outputs.space, "desc": "lamellae"}
    metadata = {
        "Description": "Lamellae across the long axis, numbered from its anterior end.",
        "LamellaSpacing": job.settings.shape.lamella_spacing,
        **metadata,
    }
    job.outputs.image(side.lamella_labels, "anat", "dseg", metadata, None, **entities)
    rows = [(number, f"lamella{number}") for number in range(1, len(side.lamellae.edges_mm))]
    job.outputs.table(("index", "name"), rows, "anat", "dseg", metadata, **entities)


def _write_lengths(job: Job, side: SideShape, metadata: Mapping[str, Any]) -> None:
    rows = zip(np.linspace(0, 1, COLUMNS), side.measures.lengths_mm, strict=True)
    columns = {
        "v": {"Description": "Place across the rectangle: 0 medial, 0.5 the long axis, 1 lateral."},
        "length": {"Description": "Length of the longitudinal line.", "Units": "mm"},
    }
    entities = {"hemi": side.hemi, "desc": "lengths"}
    job.outputs.table(list(columns), rows, "anat", "stats", {**columns, **metadata}, **entities)


def _write_changes(job: Job, side: SideShape, metadata: Mapping[str, Any]) -> None:
    path = job.outputs.path("anat", "maps", ".shape.gii", hemi=side.hemi, space=ARMM, desc="change")
    gifti.write_vertex_maps(path, side.hemi, side.changes)
    description = f"This visit minus the first; tissue loss is negative. {_GRID}"
    arrays = unfolded.describe_maps(side.changes)
    job.outputs.sidecar(path, {"Description": description, "Arrays": arrays, **metadata})


def _region_values(side: SideShape, segmentation: Segmentation) -> list[RegionValue]:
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


def write_side(job: Job, side: SideShape, segmentation: Segmentation) -> None:
    metadata = {"Sources": [mask_name(job, side.hemi)]}
    _write_surfaces(job, side, metadata)
    _write_lamellae(job, side, metadata)
    _write_lengths(job, side, metadata)
    if side.keeps_first_visit:
        _write_changes(job, side, metadata)
    job.values += _region_values(side, segmentation)


def _drawing(side: SideShape) -> ModelDrawing:
    u = np.indices((ROWS, COLUMNS))[0] / (ROWS - 1)
    corners_u = join_faces(u, u)[BOUNDARY_TRIANGLES]
    lamellae = side.lamellae.at((corners_u.min(axis=1) + corners_u.max(axis=1)) / 2)
    return ModelDrawing(side.model.tips, BOUNDARY_TRIANGLES, lamellae, side.model.medial)


def draw_sides(job: Job, sides: Mapping[str, SideShape]) -> None:
    job.figure(
        model_figure({hemi: _drawing(side) for hemi, side in sides.items()}),
        "Shape model",
        "The boundary rebuilt from the spokes, with lamellae in alternate colours; the left side "
        "is mirrored. The head should be anterior, the lamellae should fan out round the curve "
        "without crossing, and the long axis (red) should bend medially into the uncus.",
        desc="armm",
    )
    flat = UnfoldedView(FLAT)

    def view_of(side: SideShape, item: VertexMap) -> UnfoldedView:
        return flat.with_labels(side.subfields_of(item.metric))

    changes = {
        hemi: [
            (item, view_of(side, item)) for item in side.changes if item.metric in _DRAWN_CHANGES
        ]
        for hemi, side in sides.items()
    }
    if any(changes.values()):
        job.figure(
            unfolded_figure(changes),
            "Change since the first visit",
            "Blue is thinner than at the first visit. Between rescans the maps should show only "
            "scattered patches of a few tenths of a millimetre.",
            desc="change",
        )
