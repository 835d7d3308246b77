"""Fit the folded sheet of the pyramidal layer to each hippocampus."""

from __future__ import annotations

from hippo_bids.io.bids.visit import Visit
from hippo_bids.settings import Settings
from hippo_bids.workflows.job import Job, Plan
from hippo_bids.workflows.products import SHEETS


def plan(visit: Visit, settings: Settings) -> Plan:
    step = "inner, mid-thickness and outer surfaces"
    return Plan(True, (f"{step}, if the labels have the SRLM" if visit.labels else step,))


def run(job: Job) -> None:
    from hippo_bids.workflows.stages.sheet.fitting import fit_sides

    job.hand_on(SHEETS, fit_sides(job))
