"""Fit the shape model to each hippocampus."""

from __future__ import annotations

from hippo_bids.io.bids.visit import Visit
from hippo_bids.settings import Settings
from hippo_bids.workflows.job import Job, Plan
from hippo_bids.workflows.products import SHAPES


def plan(visit: Visit, settings: Settings) -> Plan:
    lamellae = f"lamellae of {settings.shape.lamella_spacing:g} mm"
    return Plan(runs=True, steps=("medial surface and spokes (ARMM)", lamellae), memory_gb=0.8)


def run(job: Job) -> None:
    from hippo_bids.workflows.stages.shape.fitting import fit_sides

    job.hand_on(SHAPES, fit_sides(job))
