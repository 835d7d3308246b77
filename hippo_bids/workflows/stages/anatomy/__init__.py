"""The reference image of a visit, and its hippocampi."""

from __future__ import annotations

import math

from hippo_bids.core.notes import Note
from hippo_bids.io.bids.visit import Visit
from hippo_bids.settings import Settings
from hippo_bids.workflows.job import Job, Plan
from hippo_bids.workflows.products import ANATOMY

_BYTES_PER_VOXEL = 40


def plan(visit: Visit, settings: Settings) -> Plan:
    steps = []
    notes = []
    runs = visit.reference_runs
    if len(runs) > 1:
        steps.append(f"align and average {len(runs)} {visit.space} runs")
    if visit.labels:
        steps.append(f"import the labels ({visit.labels.kind})")
    else:
        steps.append("find and segment both hippocampi")
        steps += [f"subfields from {scan.path.name}" for scan in visit.fine_scans]
        if settings.steps.ex_vivo:
            text = (
                "The built-in segmentation was trained on living heads. "
                "For a fixed specimen, give labels with --derivatives."
            )
            notes.append(Note("warning", text, code="ex-vivo-segmentation"))
    ratio_scans = visit.t2w[:1] if visit.t1w else ()
    if ratio_scans:
        steps.append("T1w/T2w ratio")
        if unused := ", ".join(scan.path.name for scan in visit.t2w[1:]):
            text = f"The T1w/T2w ratio uses {visit.t2w[0].path.name}, and not {unused}."
            notes.append(Note("skipped", text))
    voxels = sum(
        math.prod(scan.grid.shape)
        for scan in {s.path: s for s in (*runs, *ratio_scans, *visit.fine_scans)}.values()
    )
    # Imported maps tie the reference to the first run, so they are part of the cache's key.
    maps = tuple(item.scan.path for item in visit.maps) if len(runs) > 1 else ()
    return Plan(
        True,
        tuple(steps),
        tuple(notes),
        0.4 + 0.4 * bool(visit.fine_scans) + _BYTES_PER_VOXEL * voxels / 2**30,
        maps,
    )


def run(job: Job) -> None:
    from hippo_bids.anatomy.weights import release_networks
    from hippo_bids.workflows.stages.anatomy.head import write_head
    from hippo_bids.workflows.stages.anatomy.labels import label_hippocampi
    from hippo_bids.workflows.stages.anatomy.ratio import add_t2w_ratio
    from hippo_bids.workflows.stages.anatomy.scans import prepare_reference

    head = prepare_reference(job)
    _, anatomy = job.side_by_side(
        lambda job: write_head(job, head), lambda job: label_hippocampi(job, head)
    )
    release_networks()
    if head.t2w:
        add_t2w_ratio(job, head, head.t2w, anatomy)
    job.hand_on(ANATOMY, anatomy)
