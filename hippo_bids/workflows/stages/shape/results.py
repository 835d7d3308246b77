"""The files, table rows and figures of the shape model."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from hippo_bids.core.regions import Segmentation
from hippo_bids.core.surfaces import VertexLabels, VertexMap
from hippo_bids.io.derivatives import unfolded
from hippo_bids.io.derivatives.names import derivative_name
from hippo_bids.io.derivatives.unfolded import ARMM
from hippo_bids.io.formats import gifti
from hippo_bids.reports.participant.shape import ModelDrawing, model_figure, unfolded_figure
from hippo_bids.reports.unfolded import UnfoldedView
from hippo_bids.shape.rebuild import BOUNDARY_TRIANGLES, join_faces
from hippo_bids.shape.rectangle import COLUMNS, ROWS
from hippo_bids.shape.side import FLAT, SideShape
from hippo_bids.shape.summaries import region_values, triangle_lamellae
from hippo_bids.workflows.job import Job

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
        description = f"Subfields beneath the boundary. {job.visit.subfield_caveat}".strip()
        job.outputs.sidecar(path, {"Description": description, **metadata})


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
        "v": {
            "Description": "Position across the rectangle: 0 medial, 0.5 the long axis, 1 lateral."
        },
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


def write_side(job: Job, side: SideShape, segmentation: Segmentation) -> None:
    metadata = {"Sources": [mask_name(job, side.hemi)]}
    _write_surfaces(job, side, metadata)
    _write_lamellae(job, side, metadata)
    _write_lengths(job, side, metadata)
    if side.keeps_first_visit:
        _write_changes(job, side, metadata)
    job.values += region_values(side, segmentation)


def _drawing(side: SideShape) -> ModelDrawing:
    return ModelDrawing(
        side.model.tips, BOUNDARY_TRIANGLES, triangle_lamellae(side), side.model.medial
    )


def draw_sides(job: Job, sides: Mapping[str, SideShape]) -> None:
    job.figure(
        model_figure({hemi: _drawing(side) for hemi, side in sides.items()}),
        "Shape model",
        "The boundary rebuilt from the spokes, with lamellae in alternate colours; the left side "
        "is mirrored. The head should be anterior, the lamellae should fan out around the curve "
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
