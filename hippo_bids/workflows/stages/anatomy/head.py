"""Writing the reference, the masks of its head, and the intracranial volume."""

from __future__ import annotations

from hippo_bids.anatomy.head import FoundHead
from hippo_bids.anatomy.intracranial import (
    LEAST_IN_VIEW,
    fraction_in_view,
    is_skull_stripped,
    judge_intracranial_volume,
)
from hippo_bids.anatomy.localise import BrainPose
from hippo_bids.anatomy.segmenters import model_name
from hippo_bids.core.bibliography import cite
from hippo_bids.core.image import Image
from hippo_bids.core.maps import RegionValue
from hippo_bids.workflows.job import Job
from hippo_bids.workflows.stages.anatomy.scans import Structurals


def _add_intracranial_volume(job: Job, brain: BrainPose, mask: Image) -> None:
    if (in_view := fraction_in_view(brain, mask)) < LEAST_IN_VIEW:
        text = (
            f"The {job.visit.space} shows only {in_view:.0%} of the brain, so there is no "
            "intracranial volume."
        )
        job.note("warning", text, code="icv-missing")
        return
    volume_mm3 = brain.intracranial_volume_mm3
    job.values.append(RegionValue(None, "intracranial", "icv", "mm^3", volume_mm3))
    job.add_notes(judge_intracranial_volume(brain))
    if job.visit.labels:  # otherwise the SegmentationModel says it
        job.record.parameters["IntracranialModel"] = model_name(job.settings.anatomy.segmenter)
    if not isinstance(brain, FoundHead):
        text = (
            "Intracranial volume was estimated from the affine registration to MNI152NLin2009aSym."
        )
        job.methods(text, cite("buckner2004"), cite("fonov2011"))
        return
    job.methods(
        "The intracranial cavity was segmented by a whole-head 3D U-Net, trained on synthetic "
        "images of random contrast and on real scans.",
        cite("billot2023"),
    )
    if not brain.has_skull:
        text = (
            f"The {job.visit.space} shows no skull, so the intracranial volume is inferred from "
            "the brain's outline. Do not pool it with that of whole heads."
        )
        job.note("assumed", text)


def _write_masks(job: Job, head: Structurals, brain: BrainPose, brain_mask: Image) -> None:
    metadata = {
        "Type": "Brain",
        "Description": "The template's mask after affine registration; not for morphometry.",
        "Sources": head.sources[:1],
        "WorldToMNI152NLin2009aSym": brain.world_to_mni.round(5).tolist(),
    }
    job.outputs.image(brain_mask, "anat", "mask", metadata, desc="brain")
    if isinstance(brain, FoundHead):
        metadata = {
            "Type": "ROI",
            "Description": "The intracranial cavity; model-labelled.",
            "Sources": head.sources[:1],
        }
        mask = brain.intracranial_mask(head.reference)
        job.outputs.image(mask, "anat", "mask", metadata, desc="intracranial")


def write_head(job: Job, head: Structurals) -> None:
    brain, mask, space = head.brain, head.brain_mask, job.visit.space
    is_stripped = bool(brain and mask and is_skull_stripped(head.reference, brain, mask))
    metadata = {"Units": "arbitrary", "Sources": head.sources, "SkullStripped": is_stripped}
    if job.visit.has_structural_reference:
        job.outputs.image(head.reference, "anat", space, metadata, space=None, desc="preproc")
    if brain and mask:
        _add_intracranial_volume(job, brain, mask)
        _write_masks(job, head, brain, mask)
