"""Track inside each hippocampus and count the connections between its regions."""

from __future__ import annotations

import numpy as np

from hippo_bids.core.gradients import GradientTable
from hippo_bids.core.notes import Note
from hippo_bids.io.bids.dwi_groups import group_series
from hippo_bids.io.bids.visit import DiffusionScan, Visit
from hippo_bids.io.pathways import read_pathways
from hippo_bids.settings import Settings
from hippo_bids.tractography.shells import MODEL_TITLES, UnsupportedSchemeError
from hippo_bids.workflows.job import Job, Plan
from hippo_bids.workflows.products import (
    ANATOMY,
    DIFFUSION_BOXES,
)
from hippo_bids.workflows.products import MAP_METRICS as MAP_METRICS
from hippo_bids.workflows.products import MAPS as MAPS
from hippo_bids.workflows.products import RECORD as RECORD
from hippo_bids.workflows.products import SHAPES as SHAPES
from hippo_bids.workflows.products import VALUES as VALUES
from hippo_bids.workflows.stages.tractography.choices import (
    of_series,
    rules_for,
    shell_for,
    skip_note,
)

# The layers and subfields that streamlines should distinguish are about this thick.
_COARSEST_MEANINGFUL_VOXEL_MM = 1.0
_BOX_MM3 = 150_000
_TRACKING_BYTES_PER_VOXEL = {"probabilistic": 1900, "deterministic": 3400}


def _coarseness_notes(acq: str | None, scans: tuple[DiffusionScan, ...]) -> list[Note]:
    voxel_mm = max(float(scan.grid.voxel_size_mm.max()) for scan in scans)
    if round(voxel_mm, 2) <= _COARSEST_MEANINGFUL_VOXEL_MM:
        return []
    text = (
        f"The diffusion voxels{of_series(acq)} ({voxel_mm:.3g} mm) are too coarse for tracking "
        "inside the hippocampus to be meaningful: its layers are about 1 mm thick, and the "
        "method was demonstrated at 0.3 mm. The counts mostly reflect which regions are "
        "adjacent, not axonal connections."
    )
    return [Note("warning", text, code="coarse-tracking")]


def _memory_gb(scans: tuple[DiffusionScan, ...], settings: Settings) -> float:
    grid = scans[0].grid
    voxel_mm = settings.diffusion.box_voxel_mm(float(grid.voxel_size_mm.min()))
    voxels = min(_BOX_MM3, np.prod(grid.shape) * grid.voxel_volume_mm3) / voxel_mm**3
    series_bytes = 4 * sum(len(scan.gradients) for scan in scans) * (2 - settings.steps.ex_vivo)
    tracking_bytes = _TRACKING_BYTES_PER_VOXEL[settings.tractography.tracking_algorithm]
    return 0.4 + float(voxels) * (series_bytes + tracking_bytes) / 2**30


def plan(visit: Visit, settings: Settings) -> Plan:
    if not visit.dwi:
        return Plan(runs=False, notes=(Note("skipped", "There is no diffusion series."),))
    options = settings.tractography
    # Both calls raise on invalid options, before any heavy work.
    read_pathways(options.pathways)
    rules_for(settings, visit.dwi[0].grid.voxel_size_mm.min())

    steps, notes, memory_gb = [], [], 0.0
    for acq, scans in group_series(visit.dwi).items():
        try:
            shell = shell_for(GradientTable.concatenate([s.gradients for s in scans]), settings)
        except UnsupportedSchemeError as error:
            notes.append(skip_note(error, acq, settings))
            continue
        order = f" of order {shell.order}" if options.tracking_model == "qball" else ""
        steps.append(
            f"{options.tracking_algorithm} {MODEL_TITLES[options.tracking_model]}{order} on "
            f"b={shell.bval:.0f}{of_series(acq)}, {shell.direction_count} directions"
        )
        notes += _coarseness_notes(acq, scans)
        memory_gb += _memory_gb(scans, settings)
    return Plan(bool(steps), tuple(steps), tuple(notes), memory_gb)


def run(job: Job) -> None:
    from hippo_bids.tractography.field import NotCoveredError
    from hippo_bids.workflows.stages.tractography.side import track_side

    segmentations = job.product(ANATOMY).segmentations
    groups = group_series(job.visit.dwi)
    for box in job.product(DIFFUSION_BOXES):
        acquired = GradientTable.concatenate([scan.gradients for scan in groups[box.acq]])
        try:
            planned = shell_for(acquired, job.settings)
        except UnsupportedSchemeError:
            continue  # the plan says why
        try:
            track_side(job, box, segmentations[box.hemi], planned)
        except (NotCoveredError, UnsupportedSchemeError) as error:
            job.note("skipped", f"No tracking{of_series(box.acq)}: {error}.", box.hemi)
