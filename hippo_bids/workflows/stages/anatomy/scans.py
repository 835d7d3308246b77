"""The structural scans: the best run, its registration to the template, and the T2w."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

from hippo_bids.anatomy.contrasts import (
    Aligned,
    align_fine_scan,
    align_with_reference,
    average_runs,
    unmoved,
)
from hippo_bids.anatomy.localise import BrainPose, clean_intensities
from hippo_bids.anatomy.runs import JudgedRun, best_run, judge_run, mismatch
from hippo_bids.anatomy.segmenters import find_brain, warm_up
from hippo_bids.core.errors import InputError
from hippo_bids.core.image import Image
from hippo_bids.core.notes import Note
from hippo_bids.io.bids.visit import Scan
from hippo_bids.io.bids.voxels import read_reference
from hippo_bids.io.formats.headers import has_doubtful_voxel_size
from hippo_bids.workflows.job import Job


@dataclass(frozen=True, eq=False)
class Structurals:
    """The reference and the files that made it; ``brain`` and its mask are None if not found.

    ``cleaned`` is the reference as the localisation and the network take it, if they will.
    """

    reference: Image
    cleaned: Image | None
    sources: list[Path]
    brain: BrainPose | None = None
    brain_mask: Image | None = None
    t2w: Aligned | None = None
    fine: Mapping[Scan, Aligned] = field(default_factory=dict)


def _read(job: Job, scan: Scan) -> Image:
    notes: list[Note] = []
    image = read_reference(scan, notes).canonical()
    job.add_notes(notes)
    return image


def _rank_runs(job: Job, scans: Sequence[Scan]) -> dict[Scan, JudgedRun]:
    """The best run first, unless imported labels or maps tie the outputs to the first run."""
    job.progress(f"judging {len(scans)} runs")
    judged = job.in_threads(lambda scan: judge_run(clean_intensities(read_reference(scan))), scans)
    best = 0 if job.visit.labels or job.visit.maps else best_run(judged)
    job.record.quality["run_score"] = judged[best].score
    if best:
        text = (
            f"{scans[best].path.name} is the best run and defines the output coordinates: its "
            f"quality score is {judged[best].score:.2f}, and the first run's {judged[0].score:.2f}."
        )
        job.note("info", text)
    return {scans[best]: judged[best]} | dict(zip(scans, judged, strict=True))


def _with_brain(job: Job, head: Structurals, judged: JudgedRun | None) -> Structurals:
    assert head.cleaned is not None
    segmenter, source = job.settings.anatomy.segmenter, head.sources[0]
    found = judged.head if judged and segmenter == 2 else None
    try:
        brain = found or find_brain(head.cleaned, segmenter, str(source), job.threads)
    except InputError:
        if not job.visit.labels:
            raise
        text = f"No brain was found in {source.name}, so there is no intracranial volume."
        job.note("warning", text, code="icv-missing")
        return head
    job.record.quality["template_match"] = brain.match
    return replace(head, brain=brain, brain_mask=brain.brain_mask(head.reference))


def _with_other_runs(job: Job, head: Structurals, faults: dict[Scan, str | None]) -> Structurals:
    runs, sources = [], list(head.sources)
    for scan, fault in faults.items():
        if not fault:
            job.progress(f"aligning {scan.path.name}")
            aligned = align_with_reference(head.reference, _read(job, scan), head.brain_mask)
            fault = mismatch(aligned.match)
        if fault:
            text = f"{scan.path.name} was not averaged with {sources[0].name}: {fault}."
            job.note("warning", text, code="run-left-out")
        else:
            runs.append(aligned.image)
            sources.append(scan.path)
    if not runs:
        return head
    job.note("info", f"The reference is the mean of {', '.join(path.name for path in sources)}.")
    job.methods(f"Repeated {job.visit.space} runs were rigidly registered and averaged.")
    mean = average_runs(head.reference, runs, head.brain_mask)
    cleaned = head.cleaned and clean_intensities(mean)
    return replace(head, reference=mean, cleaned=cleaned, sources=sources)


def _flag_voxel_size(job: Job, path: Path) -> None:
    if has_doubtful_voxel_size(path):
        text = (
            f"The header of {path.name} gives two voxel sizes, so every volume may be wrong. Make "
            "its sform agree with its pixdim, or convert it again from the scanner's files."
        )
        job.note("flag", text, code="voxel-size-conflict")


def _with_fine_scans(job: Job, head: Structurals) -> Structurals:
    """Runs averaged into the reference count as that one scan; rejected runs stay unused."""
    brain, mask = head.brain, head.brain_mask
    assert brain is not None and mask is not None
    images, runs = {}, {run.path for run in job.visit.reference_runs}
    for scan in job.visit.fine_scans:
        if scan.path not in runs:
            try:
                images[scan] = _read(job, scan)
            except InputError as error:
                job.note("error", f"{error} The subfields were labelled without it.")
    scans = [s for s in job.visit.fine_scans if s in images or s.path == head.sources[0]]

    def align(scan: Scan) -> Aligned:
        if scan not in images:
            return unmoved(head.reference)
        job.progress(f"aligning {scan.path.name}")
        return align_fine_scan(head.reference, images[scan], brain, mask)

    return replace(head, fine=dict(zip(scans, job.in_threads(align, scans), strict=True)))


def prepare_reference(job: Job) -> Structurals:
    """Choose, locate and average the reference's runs, and align the T2w with it."""
    visit = job.visit
    has_brain = visit.has_head_reference and not (visit.labels and job.settings.steps.ex_vivo)
    runs = visit.reference_runs
    judged = _rank_runs(job, runs) if has_brain and len(runs) > 1 else {}
    best, *others = judged or runs
    _flag_voxel_size(job, best.path)

    def read(job: Job) -> Structurals:
        image = _read(job, best)
        return Structurals(image, clean_intensities(image) if has_brain else None, [best.path])

    segmenter = job.settings.anatomy.segmenter
    head, _ = job.side_by_side(read, lambda job: has_brain and warm_up(segmenter, job.threads))
    if has_brain:
        job.progress("finding the brain")
        head = _with_brain(job, head, judged.get(best))
    if others:
        faults = {scan: judged[scan].fault if judged and head.brain else None for scan in others}
        head = _with_other_runs(job, head, faults)
    if visit.fine_scans and head.brain:
        head = _with_fine_scans(job, head)
    if visit.t1w and visit.t2w:
        scan = visit.t2w[0]
        t2w = next((found for fine, found in head.fine.items() if fine.path == scan.path), None)
        is_unreadable = any(fine.path == scan.path for fine in visit.fine_scans) and not t2w
        if not t2w and not is_unreadable:
            job.progress(f"aligning {scan.path.name}")
            t2w = align_with_reference(head.reference, _read(job, scan), head.brain_mask)
        head = replace(head, t2w=t2w)
    return head
