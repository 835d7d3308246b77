"""The diffusion stage: from raw series to a corrected box round each hippocampus."""

from __future__ import annotations

from hippo_bids.core.notes import Note
from hippo_bids.core.products import DiffusionBox
from hippo_bids.io.visit import Visit
from hippo_bids.settings import Settings
from hippo_bids.workflows.job import Job, Plan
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


def run(job: Job) -> list[DiffusionBox]:
    from threadpoolctl import threadpool_limits

    from hippo_bids.workflows.stages.diffusion.boxes import make_boxes
    from hippo_bids.workflows.stages.diffusion.head import estimate_head
    from hippo_bids.workflows.stages.diffusion.reporting import record_methods, report_head

    anatomy, boxes = job.product("anatomy"), []
    # The threads go to volumes and patches, whose matrices are too small to share.
    with threadpool_limits(1):
        for recipe in make_recipes(job.visit, job.settings, []):
            head = estimate_head(job, recipe, anatomy)
            report_head(job, recipe, head, anatomy)
            boxes += make_boxes(job, recipe, head, anatomy)
            record_methods(job, recipe, head)
            del head  # it holds the whole series
    return boxes
