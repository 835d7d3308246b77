"""The diffusion stage: from raw series to a corrected box round each hippocampus."""

from __future__ import annotations

from hippo_bids.core.notes import Note
from hippo_bids.core.products import Anatomy, DiffusionBox
from hippo_bids.io.bids.visit import Visit
from hippo_bids.settings import Settings
from hippo_bids.workflows.job import Job, Plan
from hippo_bids.workflows.stages.diffusion.recipe import Recipe, make_recipes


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


def _correct(job: Job, recipe: Recipe, anatomy: Anatomy) -> list[DiffusionBox]:
    from hippo_bids.workflows.stages.diffusion.boxes import make_boxes
    from hippo_bids.workflows.stages.diffusion.head import estimate_head
    from hippo_bids.workflows.stages.diffusion.reporting import record_methods, report_head

    head = estimate_head(job, recipe, anatomy)
    _, boxes = job.side_by_side(
        lambda job: report_head(job, recipe, head, anatomy),
        lambda job: make_boxes(job, recipe, head, anatomy),
    )
    record_methods(job, recipe, head)
    return boxes


def run(job: Job) -> list[DiffusionBox]:
    anatomy, recipes = job.product("anatomy"), make_recipes(job.visit, job.settings, [])
    return [box for recipe in recipes for box in _correct(job, recipe, anatomy)]
