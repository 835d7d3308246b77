"""Fitting each side, by itself or on the first visit's medial surface."""

from __future__ import annotations

from dataclasses import asdict

from hippo_bids.core.bibliography import cite
from hippo_bids.core.notes import Note
from hippo_bids.shape import ShapeError
from hippo_bids.shape.side import SideShape, fit_side
from hippo_bids.workflows.job import Job
from hippo_bids.workflows.products import (
    ANATOMY,
    SHAPES,
)
from hippo_bids.workflows.stages.shape.results import draw_sides, write_side


def _describe_methods(job: Job, sides: dict[str, SideShape]) -> None:
    job.methods(
        "Hippocampal shape was described with the axis-referenced morphometric model (Gao et "
        "al.). A medial surface was fitted as a spline through the interior Voronoi vertices of "
        "the boundary and mapped conformally to a rectangle. Spokes were then fitted from this "
        "surface to the superior and inferior boundary. Lamellae were "
        f"{job.settings.shape.lamella_spacing:g} mm apart along the long axis.",
        cite("gao"),
    )
    if any(side.keeps_first_visit for side in sides.values()):
        job.methods(
            "The boundary of each later visit was rigidly registered to that of the first visit, "
            "whose medial surface was kept while the spokes were refitted."
        )


def fit_sides(job: Job) -> dict[str, SideShape]:
    anatomy = job.product(ANATOMY)
    options = job.settings.shape
    baselines = None if options.independent_sessions else job.baseline_product(SHAPES)

    def fit(hemi: str) -> SideShape | Note:
        try:
            return fit_side(
                anatomy,
                hemi,
                options.lamella_spacing,
                job.settings.steps.ex_vivo,
                (baselines or {}).get(hemi),
                job.baseline_notes("anatomy"),
            )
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
            job.note(
                "warning",
                "No change maps: the first visit has no model of this side.",
                hemi,
                code="no-change-maps",
            )
        job.record.quality |= {f"{name}_{hemi}": v for name, v in asdict(result.quality).items()}
        write_side(job, result, anatomy.outlines.get(hemi, anatomy.segmentations[hemi]))
    job.record.parameters["LamellaSpacing"] = options.lamella_spacing
    job.record.parameters["IndependentSessions"] = options.independent_sessions
    if sides:
        draw_sides(job, sides)
        _describe_methods(job, sides)
    return sides
