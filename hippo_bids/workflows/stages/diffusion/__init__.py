"""The diffusion stage, in three nodes: the head's geometry, its report, and the boxes."""

from __future__ import annotations

from hippo_bids.core.notes import Note
from hippo_bids.io.bids.visit import Visit
from hippo_bids.settings import Settings
from hippo_bids.workflows.job import Job, Plan
from hippo_bids.workflows.products import DIFFUSION_BOXES, DIFFUSION_GEOMETRY
from hippo_bids.workflows.stages.diffusion.recipe import make_recipes


def plan(visit: Visit, settings: Settings) -> Plan:
    if not visit.dwi:
        return Plan(False, notes=(Note("skipped", "There is no diffusion series."),))
    notes: list[Note] = []
    recipes = make_recipes(visit, settings, notes)
    return Plan(
        True,
        tuple(step for recipe in recipes for step in recipe.steps()),
        tuple(dict.fromkeys(notes)),
        max(recipe.memory_gb() for recipe in recipes),
    )


def run(job: Job) -> None:
    from hippo_bids.workflows.stages.diffusion.boxes import load_voxels, make_boxes
    from hippo_bids.workflows.stages.diffusion.methods import record_methods

    heads, boxes = job.product(DIFFUSION_GEOMETRY), []
    for planned in make_recipes(job.visit, job.settings, []):
        recipe, head = load_voxels(job, planned, heads[planned.acq])
        boxes += make_boxes(job, recipe, head)
        record_methods(job, recipe, head)
    job.hand_on(DIFFUSION_BOXES, boxes)
