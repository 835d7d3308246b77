"""Put every other stage's maps on the shape model's rectangle and on HippUnfold's surfaces."""

from __future__ import annotations

from hippo_bids.io.bids.visit import Visit
from hippo_bids.settings import Settings
from hippo_bids.workflows.job import Job, Plan


def plan(visit: Visit, settings: Settings) -> Plan:
    steps = []
    if "shape" not in settings.steps.skip:
        steps.append("every map on the shape model's rectangle and by lamella")
    if visit.hippunfold is not None:
        steps.append("every map on HippUnfold's mid-thickness surface")
    return Plan(runs=bool(steps), steps=tuple(steps))


def run(job: Job) -> None:
    from hippo_bids.workflows.stages.unfold.armm import unfold_on_models
    from hippo_bids.workflows.stages.unfold.hippunfold import unfold_on_hippunfold

    segmentations, maps = job.product("anatomy").segmentations, job.upstream_maps()
    if sides := job.product("shape"):
        unfold_on_models(job, sides, segmentations, maps)
    if job.visit.hippunfold is not None:
        unfold_on_hippunfold(job, job.visit.hippunfold, segmentations, maps)
