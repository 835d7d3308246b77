"""The vessels stage: from gradient-echo scans to vessel densities around each hippocampus."""

from __future__ import annotations

import math

from hippo_bids.core.notes import Note
from hippo_bids.io.bids.gre_series import arrange_time_points, scans_tables
from hippo_bids.io.bids.visit import Visit
from hippo_bids.settings import Settings
from hippo_bids.workflows.job import Job, Plan
from hippo_bids.workflows.stages.vessels.wording import describe

# Two boxes of 50 × 70 × 55 mm.
_BOXES_MM3 = 385_000
_WORKING_BYTES_PER_VOXEL = 160
_BYTES_PER_ECHO_VOXEL = 12


def plan(visit: Visit, settings: Settings) -> Plan:
    if not visit.gre:
        note = Note("skipped", "There is no MEGRE or T2starw scan, so no vessels are mapped.")
        return Plan(runs=False, notes=(note,))
    points, notes = arrange_time_points(visit.gre)
    steps, limits = describe(points)
    grid = points[0].grid
    voxels = min(2 * math.prod(grid.shape), _BOXES_MM3 / grid.voxel_volume_mm3)
    echoes = sum(len(point.echoes) for point in points)
    box_bytes = voxels * (_WORKING_BYTES_PER_VOXEL + _BYTES_PER_ECHO_VOXEL * echoes)
    memory_gb = 0.7 + box_bytes / 2**30
    return Plan(True, tuple(steps), (*notes, *limits), memory_gb, scans_tables(points[0].first))


def run(job: Job) -> None:
    from hippo_bids.workflows.stages.vessels.steps import map_both_sides

    map_both_sides(job)
