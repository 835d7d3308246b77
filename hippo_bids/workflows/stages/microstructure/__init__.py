"""Diffusion models and T2 in and near the hippocampal labels."""

from __future__ import annotations

import math

from hippo_bids.io.mese import echo_series
from hippo_bids.io.visit import Visit
from hippo_bids.settings import Settings
from hippo_bids.workflows.job import Job, Plan
from hippo_bids.workflows.stages.microstructure.choice import choose_models


def plan(visit: Visit, settings: Settings) -> Plan:
    series, mese_notes = echo_series(visit.mese)
    choices, notes = choose_models(visit, settings, has_t2=bool(series))
    steps = [f"T2 from {len(item.echo_times_s)} echoes" for item in series]
    steps += [choice.summary for choice in choices]
    volumes = sum(len(scan.gradients) for scan in visit.dwi)
    # Both boxes hold about 0.2 litres, at the DWI's own resolution or at 1 mm.
    voxel_mm = settings.diffusion.output_resolution or 1.0
    voxel_mm3 = min([voxel_mm**3, *(scan.grid.voxel_volume_mm3 for scan in visit.dwi)])
    echo_values = sum(scan.volume_count * math.prod(scan.grid.shape) for scan in visit.mese)
    memory_gb = 0.5 + 8 * max(volumes * 2e5 / voxel_mm3, echo_values) / 2**30
    return Plan(bool(steps), tuple(steps), (*mese_notes, *notes), memory_gb)


def run(job: Job) -> None:
    from hippo_bids.workflows.stages.microstructure.models import fit_models
    from hippo_bids.workflows.stages.microstructure.t2 import map_t2

    anatomy = job.product("anatomy")
    t2_maps = [map_t2(job, anatomy, series) for series in echo_series(job.visit.mese)[0]]
    choices, _ = choose_models(job.visit, job.settings, has_t2=bool(t2_maps))
    if choices:
        fit_models(job, anatomy, choices, t2_maps[0] if t2_maps else {})
