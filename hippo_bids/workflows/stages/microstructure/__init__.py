"""Diffusion models and T2 in and near the hippocampal labels."""

from __future__ import annotations

import math

from hippo_bids.io.bids.mese import echo_series
from hippo_bids.io.bids.visit import Visit
from hippo_bids.settings import Settings
from hippo_bids.workflows.job import Job, Plan
from hippo_bids.workflows.products import ANATOMY
from hippo_bids.workflows.products import DIFFUSION_BOXES as DIFFUSION_BOXES
from hippo_bids.workflows.products import MAP_METRICS as MAP_METRICS
from hippo_bids.workflows.products import MAPS as MAPS
from hippo_bids.workflows.products import RECORD as RECORD
from hippo_bids.workflows.products import SHAPES as SHAPES
from hippo_bids.workflows.products import VALUES as VALUES
from hippo_bids.workflows.stages.microstructure.choice import choose_models

_BOTH_BOXES_MM3 = 200_000


def plan(visit: Visit, settings: Settings) -> Plan:
    series, mese_notes = echo_series(visit.mese)
    choices, notes = choose_models(visit, settings, has_t2=bool(series))
    steps = [f"T2 from {len(item.echo_times_s)} echoes" for item in series]
    steps += [choice.summary for choice in choices]
    volumes = sum(len(scan.gradients) for scan in visit.dwi)
    native_mm = min((float(scan.grid.voxel_size_mm.min()) for scan in visit.dwi), default=1.0)
    box_voxels = _BOTH_BOXES_MM3 / settings.diffusion.box_voxel_mm(native_mm) ** 3
    echo_values = sum(scan.volume_count * math.prod(scan.grid.shape) for scan in visit.mese)
    memory_gb = 0.5 + 8 * max(volumes * box_voxels, echo_values) / 2**30
    return Plan(bool(steps), tuple(steps), (*mese_notes, *notes), memory_gb)


def run(job: Job) -> None:
    from hippo_bids.workflows.stages.microstructure.models import fit_models
    from hippo_bids.workflows.stages.microstructure.t2 import map_t2

    anatomy = job.product(ANATOMY)
    t2_maps = [map_t2(job, anatomy, series) for series in echo_series(job.visit.mese)[0]]
    choices, _ = choose_models(job.visit, job.settings, has_t2=bool(t2_maps))
    if choices:
        fit_models(job, anatomy, choices, t2_maps[0] if t2_maps else {})
