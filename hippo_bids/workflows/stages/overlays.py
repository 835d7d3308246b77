"""The labels drawn on the reference: a stage of its own, so that no other waits for it."""

from __future__ import annotations

from hippo_bids.core.regions import FREESURFER_CA3_CAVEAT, SIDE_NAMES
from hippo_bids.io.bids.visit import Visit
from hippo_bids.settings import Settings
from hippo_bids.workflows.job import Job, Plan
from hippo_bids.workflows.products import (
    ANATOMY,
    RECORD,
)


def plan(visit: Visit, settings: Settings) -> Plan:
    return Plan(runs=True, steps=("draw the labels on the reference",), memory_gb=0.2)


def run(job: Job) -> None:
    from hippo_bids.reports.participant.anatomy import labels_figure, overview_figure

    anatomy = job.product(ANATOMY)
    quality = job.upstream["anatomy"].load(RECORD).quality
    green = (
        "the intracranial space, and should follow the inner skull"
        if anatomy.intracranial
        else "the template's brain, and should roughly follow this one"
    )
    outline = anatomy.intracranial or anatomy.brain_mask
    job.figure(
        overview_figure(anatomy.reference, anatomy.segmentations, outline),
        "Localisation",
        f"The yellow outlines should lie in the medial temporal lobes. A green outline is {green}.",
        desc="localisation",
    )
    for hemi, side in anatomy.segmentations.items():
        caption = (
            "The outline should enclose the grey matter below the temporal horn, from head to tail."
        )
        if (score := quality.get(f"segmentation_score_{hemi}")) is not None:
            caption += f" Quality score {score:.2f}; the maximum is 1. {job.visit.subfield_caveat}"
        if any(note.code == "labels-ca2-in-ca3" for note in job.visit.notes):
            caption += f" {FREESURFER_CA3_CAVEAT}"
            job.methods("FreeSurfer's region CA3 includes CA2.")
        title = f"{SIDE_NAMES[hemi].title()} hippocampus"
        job.figure(labels_figure(anatomy.reference, side), title, caption, hemi=hemi, desc="labels")
