"""The reference image of a visit, and its hippocampi."""

from __future__ import annotations

import math

from hippo_bids.core.notes import Note
from hippo_bids.core.products import Anatomy as Anatomy
from hippo_bids.io.bids.visit import Visit
from hippo_bids.settings import Settings
from hippo_bids.workflows.job import Job, Plan
from hippo_bids.workflows.products import ANATOMY

_BYTES_PER_VOXEL = 40


def plan(visit: Visit, settings: Settings) -> Plan:
    steps = []
    notes = []
    if len(visit.t1w) > 1:
        steps.append(f"align and average {len(visit.t1w)} T1w runs")
    if visit.labels:
        steps.append(f"import the labels ({visit.labels.kind})")
    else:
        steps.append("find and segment both hippocampi")
        if settings.steps.ex_vivo:
            text = (
                "The built-in segmentation was trained on living heads. "
                "For a fixed specimen, give labels with --derivatives."
            )
            notes.append(Note("warning", text, code="ex-vivo-segmentation"))
    if visit.t1w and visit.t2w:
        steps.append("T1w/T2w ratio")
        if unused := ", ".join(scan.path.name for scan in visit.t2w[1:]):
            text = f"The T1w/T2w ratio uses {visit.t2w[0].path.name}, and not {unused}."
            notes.append(Note("skipped", text))
    scans = [scan for scan in (visit.reference, *visit.t1w[1:], *visit.t2w[:1]) if scan]
    voxels = sum(math.prod(scan.grid.shape) for scan in scans)
    return Plan(True, tuple(steps), tuple(notes), 0.4 + _BYTES_PER_VOXEL * voxels / 2**30)


def run(job: Job) -> None:
    from hippo_bids.workflows.stages.anatomy.labels import label_hippocampi
    from hippo_bids.workflows.stages.anatomy.scans import (
        add_t2w_ratio,
        prepare_reference,
        write_reference,
    )

    head = prepare_reference(job)
    _, anatomy = job.side_by_side(
        lambda job: write_reference(job, head), lambda job: label_hippocampi(job, head)
    )
    if head.t2w:
        add_t2w_ratio(job, head, head.t2w, anatomy)
    job.hand_on(ANATOMY, anatomy)
