"""Fitting each side, by itself or on the first visit's medial surface."""

from __future__ import annotations

from dataclasses import asdict

import numpy as np

from hippo_bids.core.image import Array, nearest_rotation
from hippo_bids.core.notes import Note
from hippo_bids.core.products import Anatomy
from hippo_bids.core.regions import WHOLE, Segmentation
from hippo_bids.core.surfaces import VertexLabels, VertexMap
from hippo_bids.shape import ShapeError, ShapeModel, fit_model, measure_model, refit_model
from hippo_bids.shape.labels import check_label
from hippo_bids.shape.lamellae import Lamellae, label_lamellae
from hippo_bids.shape.morphometry import VERTEX_UNITS, measure_change
from hippo_bids.shape.quality import assess_fit, check_fit
from hippo_bids.shape.unfolding import commonest_label, core_points, face_points
from hippo_bids.workflows.job import Job
from hippo_bids.workflows.stages.shape.results import draw_sides, write_side
from hippo_bids.workflows.stages.shape.side import CORE, SideShape

_ARMM = (
    "Gao, Ye, Chen, Hao and Ma. Mapping lamellar organization to the MRI-based hippocampal "
    "morphology by an axis-referenced morphometric model."
)


def _subfields(
    model: ShapeModel, core: Array, segmentation: Segmentation
) -> dict[str, VertexLabels]:
    names = {number: name for number, name in segmentation.names.items() if name != WHOLE}
    if not names:
        return {}
    layers = {CORE: core, "superior": face_points(model, 1), "inferior": face_points(model, -1)}
    subfields = {}
    for layer, points in layers.items():
        values = commonest_label(points, segmentation.labels, names, segmentation.mask)
        subfields[layer] = VertexLabels(values, {k: n for k, n in names.items() if k in values})
    return subfields


def _fit_side(
    job: Job, anatomy: Anatomy, segmentation: Segmentation, baseline: SideShape | None
) -> SideShape:
    hemi, mask = segmentation.hemi, segmentation.mask
    world_to_head = None
    if not job.settings.steps.ex_vivo:
        to_mni = anatomy.world_to_mni
        world_to_head = np.eye(3) if to_mni is None else nearest_rotation(to_mni)

    notes = check_label(mask, hemi, anatomy.reference.grid)
    model = None
    alone = "This visit is fitted by itself and has no change maps"
    earlier = [*baseline.notes, *job.baseline_notes("anatomy")] if baseline else []
    if any(note.level == "flag" and note.hemi in (None, hemi) for note in earlier):
        notes.append(Note("warning", f"{alone}: the first visit is flagged.", hemi))
    elif baseline is not None:
        try:
            model = refit_model(baseline.model, mask, world_to_head)
        except ShapeError as error:
            notes.append(Note("warning", f"{alone}: {error}.", hemi))
    changes = []
    if model is None:
        model = fit_model(mask, hemi, world_to_head)
    elif baseline is not None:
        changes = [
            VertexMap(f"{metric}_change", VERTEX_UNITS.get(metric, "mm"), grid.ravel())
            for metric, grid in measure_change(baseline.model, model).items()
        ]
        text = "The model keeps the first visit's medial surface; only its spokes were refitted."
        notes.append(Note("info", text, hemi))

    quality = assess_fit(model, mask)
    notes += check_fit(model, quality, hemi, in_head=world_to_head is not None)
    lamellae = Lamellae.of(model, job.settings.shape.lamella_spacing)
    core = core_points(model)
    return SideShape(
        hemi,
        model,
        measure_model(model),
        quality,
        notes,
        lamellae,
        label_lamellae(model, lamellae, mask),
        core,
        _subfields(model, core, segmentation),
        changes,
    )


def _describe_methods(job: Job, sides: dict[str, SideShape]) -> None:
    job.methods(
        "Shape was described by the axis-referenced morphometric model: a spline through the "
        "interior Voronoi points of the boundary was mapped conformally to a rectangle, and "
        "superior and inferior spokes were fitted from it to the boundary. Lamellae were "
        f"{job.settings.shape.lamella_spacing:g} mm apart along the long axis.",
        _ARMM,
    )
    if any(side.keeps_first_visit for side in sides.values()):
        job.methods(
            "The boundary of each later visit was aligned rigidly to the first visit's, whose "
            "medial surface was kept while the spokes were refitted."
        )


def fit_sides(job: Job) -> dict[str, SideShape]:
    anatomy = job.product("anatomy")
    options = job.settings.shape
    baselines = None if options.independent_sessions else job.baseline_product("shape")

    def fit(hemi: str) -> SideShape | Note:
        try:
            return _fit_side(job, anatomy, anatomy.segmentations[hemi], (baselines or {}).get(hemi))
        except ShapeError as error:
            text = f"No shape model or unfolded maps: {error}. The other results are unaffected."
            return Note("skipped", text, hemi)

    job.progress("fitting the shape model")
    sides = {}
    for result in job.in_threads(fit, anatomy.segmentations):
        if isinstance(result, Note):
            job.add_notes([result])
            continue
        hemi = result.hemi
        sides[hemi] = result
        job.add_notes(result.notes)
        if baselines is not None and hemi not in baselines:
            job.note("warning", "No change maps: the first visit has no model of this side.", hemi)
        job.record.quality |= {f"{name}_{hemi}": v for name, v in asdict(result.quality).items()}
        write_side(job, result, anatomy.segmentations[hemi])
    job.record.parameters["LamellaSpacing"] = options.lamella_spacing
    job.record.parameters["IndependentSessions"] = options.independent_sessions
    if sides:
        draw_sides(job, sides)
        _describe_methods(job, sides)
    return sides
