"""Put every other stage's maps on the shape model, the sheet and HippUnfold's surfaces."""

from __future__ import annotations

from hippo_bids.io.bids.visit import Visit
from hippo_bids.settings import Settings
from hippo_bids.workflows.job import Job, Plan
from hippo_bids.workflows.products import (
    ANATOMY,
    SHAPES,
    SHEETS,
)
from hippo_bids.workflows.products import DIFFUSION_BOXES as DIFFUSION_BOXES
from hippo_bids.workflows.products import MAP_METRICS as MAP_METRICS
from hippo_bids.workflows.products import MAPS as MAPS
from hippo_bids.workflows.products import RECORD as RECORD
from hippo_bids.workflows.products import VALUES as VALUES


def plan(visit: Visit, settings: Settings) -> Plan:
    steps = []
    if "shape" not in settings.steps.skip:
        steps.append("every map on the shape model's rectangle and by lamella")
    if "sheet" not in settings.steps.skip:
        steps.append("every map on the sheet's mid-thickness surface")
    if visit.hippunfold is not None:
        steps.append("every map on HippUnfold's mid-thickness surface")
    return Plan(runs=bool(steps), steps=tuple(steps))


def run(job: Job) -> None:
    from hippo_bids.workflows.stages.unfold.armm import unfold_on_models
    from hippo_bids.workflows.stages.unfold.hippunfold import unfold_on_hippunfold
    from hippo_bids.workflows.stages.unfold.sheet import unfold_on_sheets

    segmentations, maps = job.product(ANATOMY).segmentations, job.upstream_maps()
    if sides := job.optional_product(SHAPES):
        unfold_on_models(job, sides, segmentations, maps)
    if sheets := job.optional_product(SHEETS):
        unfold_on_sheets(job, sheets, segmentations, maps)
    if job.visit.hippunfold is not None:
        unfold_on_hippunfold(job, job.visit.hippunfold, segmentations, maps)
