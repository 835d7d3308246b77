"""The structural scans: the reference, its place in the template, and the T2w."""

from __future__ import annotations

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from hippo_bids.anatomy.contrasts import average_runs, intensity_ratio
from hippo_bids.anatomy.localise import BrainPose, clean_intensities, locate_brain
from hippo_bids.anatomy.template import head_models
from hippo_bids.core.bibliography import cite
from hippo_bids.core.box import box_around
from hippo_bids.core.errors import InputError
from hippo_bids.core.image import Image
from hippo_bids.core.maps import RegionValue, ScalarMap
from hippo_bids.core.notes import Note
from hippo_bids.core.products import Anatomy
from hippo_bids.imaging.registration.structural import Aligned, align_scan
from hippo_bids.io.bids.visit import Scan
from hippo_bids.io.bids.voxels import read_reference
from hippo_bids.workflows.job import Job

_RATIO_PADDING_MM = 4.0
_LEAST_RUN_MATCH = 0.7
_LEAST_BRAIN_IN_VIEW = 0.8
_STRUCTURAL = ("T1w", "T2w")


@dataclass(frozen=True, eq=False)
class Head:
    """The reference and the files that made it; ``brain`` and its mask are None if not found.

    ``cleaned`` is the reference as the localisation and the network take it, if they will.
    """

    reference: Image
    cleaned: Image | None
    sources: list[Path]
    brain: BrainPose | None = None
    brain_mask: Image | None = None
    t2w: Aligned | None = None

    @property
    def registration_region(self) -> Image:
        data = self.reference.data
        return self.brain_mask or self.reference.with_data(data > data.mean())


def _read(job: Job, scan: Scan) -> Image:
    notes: list[Note] = []
    image = read_reference(scan, notes).canonical()
    job.add_notes(notes)
    return image


def _with_brain(job: Job, head: Head) -> Head:
    assert head.cleaned is not None
    try:
        brain = locate_brain(head.cleaned, str(head.sources[0]), job.threads)
    except InputError:
        if not job.visit.labels:
            raise
        name = head.sources[0].name
        job.note(
            "warning",
            f"No brain was found in {name}, so there is no intracranial volume.",
            code="icv-missing",
        )
        return head
    job.record.quality["template_match"] = brain.match
    return replace(head, brain=brain, brain_mask=brain.brain_mask(head.reference))


def _with_other_runs(job: Job, head: Head) -> Head:
    runs, sources, region = [], list(head.sources), head.registration_region
    for scan in job.visit.t1w[1:]:
        job.progress(f"aligning {scan.path.name}")
        aligned = align_scan(head.reference, _read(job, scan), region)
        if aligned.match >= _LEAST_RUN_MATCH:
            runs.append(aligned.image)
            sources.append(scan.path)
        else:
            text = (
                f"{scan.path.name} was not averaged with {sources[0].name}: once aligned, they "
                f"match by only {aligned.match:.2f}. Check that both show the same person."
            )
            job.note("warning", text, code="run-left-out")
    if not runs:
        return head
    job.note("info", f"The reference is the mean of {', '.join(path.name for path in sources)}.")
    job.methods("Repeated T1w runs were aligned rigidly and averaged.")
    mean = average_runs(head.reference, runs, region)
    cleaned = head.cleaned and clean_intensities(mean)
    return replace(head, reference=mean, cleaned=cleaned, sources=sources)


def _add_intracranial_volume(job: Job, brain: BrainPose, mask: Image) -> None:
    volume_mm3 = brain.intracranial_volume_mm3
    in_view = min(1.0, np.count_nonzero(mask.data) * mask.grid.voxel_volume_mm3 / volume_mm3)
    if in_view < _LEAST_BRAIN_IN_VIEW:
        text = f"The T1w shows only {in_view:.0%} of the brain, so there is no intracranial volume."
        job.note("warning", text, code="icv-missing")
        return
    job.values.append(RegionValue(None, "intracranial", "icv", "mm^3", volume_mm3))
    job.methods(
        "Intracranial volume was estimated from the affine registration to MNI152NLin2009aSym.",
        cite("buckner2004"),
        cite("fonov2011"),
    )


def prepare_reference(job: Job) -> Head:
    """Read, locate and average the reference, and align the T2w with it."""
    visit = job.visit
    assert visit.reference is not None
    scan = visit.reference
    has_brain = bool(visit.t1w) and not (visit.labels and job.settings.steps.ex_vivo)

    def read(job: Job) -> Head:
        image = _read(job, scan)
        return Head(image, clean_intensities(image) if has_brain else None, [scan.path])

    head, _ = job.side_by_side(read, lambda job: has_brain and head_models(job.threads))
    if has_brain:
        job.progress("finding the brain")
        head = _with_brain(job, head)
    if len(visit.t1w) > 1:
        head = _with_other_runs(job, head)
    if visit.t1w and visit.t2w:
        job.progress(f"aligning {visit.t2w[0].path.name}")
        t2w = align_scan(head.reference, _read(job, visit.t2w[0]), head.registration_region)
        head = replace(head, t2w=t2w)
    return head


def write_reference(job: Job, head: Head) -> None:
    visit = job.visit

    data = head.reference.data
    is_stripped = bool(
        head.brain_mask
        and np.count_nonzero(data[~head.brain_mask.data]) < 0.3 * head.brain_mask.data.sum()
    )
    metadata = {"Units": "arbitrary", "Sources": head.sources, "SkullStripped": is_stripped}
    if visit.space in _STRUCTURAL:
        job.outputs.image(head.reference, "anat", visit.space, metadata, space=None, desc="preproc")
    if head.brain and head.brain_mask:
        _add_intracranial_volume(job, head.brain, head.brain_mask)
        metadata = {
            "Type": "Brain",
            "Description": "The template's mask carried by an affine: not for morphometry.",
            "Sources": head.sources[:1],
            "WorldToMNI152NLin2009aSym": np.linalg.inv(head.brain.mni_to_world).round(5).tolist(),
        }
        job.outputs.image(head.brain_mask, "anat", "mask", metadata, desc="brain")


def add_t2w_ratio(job: Job, head: Head, aligned: Aligned, anatomy: Anatomy) -> None:
    from hippo_bids.reports.participant.anatomy import alignment_figure  # loads Matplotlib

    scan = job.visit.t2w[0]
    job.record.quality["t2w_match"] = abs(aligned.match)
    job.figure(
        alignment_figure(head.reference, aligned.image, "T2w", anatomy.segmentations),
        "T2w on T1w",
        "The outlines should follow the same edges in both rows.",
        desc="t2w",
    )
    if not aligned.succeeded:
        cause = (
            f"it could not be aligned with the T1w (match {abs(aligned.match):.2f}), "
            "so there is no T1w/T2w ratio"
        )
        remedy = "Check that it shows the same head, or leave it out with --bids-filter-file"
        job.note("error", str(InputError(scan.path, cause, remedy)))
        return
    metadata = {"Units": "1", "Sources": [*head.sources, scan.path], "SkullStripped": False}
    for hemi, side in anatomy.segmentations.items():
        grid = box_around(side.extent, _RATIO_PADDING_MM, side.mask.grid.voxel_size_mm)
        ratio = intensity_ratio(head.reference, aligned.image, grid)
        job.maps.append(ScalarMap("t1w_t2w_ratio", "1", hemi, ratio))
        job.outputs.image(ratio, "anat", "T1wT2wratio", metadata, hemi=hemi)
    job.note("info", "The T1w/T2w ratio is uncalibrated: compare it within one scanner protocol.")
    job.methods(
        "The T2w was registered rigidly to the T1w, and their ratio taken.",
        cite("glasser2011"),
    )
