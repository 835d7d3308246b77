"""The steps of the vessels stage, for both hippocampi."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from hippo_bids.core.errors import InputError
from hippo_bids.core.gradient_echo import GradientEcho
from hippo_bids.core.image import Array, Image, transform_points, voxel_centres_mm
from hippo_bids.core.notes import Note
from hippo_bids.io.bids.gre_boxes import read_boxes, read_overview
from hippo_bids.io.bids.gre_complex import files_of
from hippo_bids.io.bids.gre_series import TimePoint, arrange_time_points
from hippo_bids.vessels.measures import SideVessels
from hippo_bids.vessels.phase_faults import repair_phase
from hippo_bids.vessels.phase_sign import falls_with_field
from hippo_bids.vessels.placing import register_first_scan, register_later_scans, window_to_read
from hippo_bids.vessels.qsm import lacks_background
from hippo_bids.vessels.side import map_side
from hippo_bids.workflows.job import Job
from hippo_bids.workflows.products import ANATOMY
from hippo_bids.workflows.stages.vessels.results import publish
from hippo_bids.workflows.stages.vessels.wording import write_methods


def _register_scans(
    job: Job, reference: Image, points: Sequence[TimePoint], labelled_mm: Array
) -> tuple[Array, list[Array]]:
    """The transform from the reference's world to the first scan's, and from that to each."""
    path = job.visit.reference.path if job.visit.reference else None
    own = [i for i, point in enumerate(points) if path in [scan.path for scan in point.scans]]
    registers = not own and job.settings.vessels.gre_alignment == "register"
    if len(points) == 1 and not registers:
        return np.eye(4), [np.eye(4)]
    overviews, names = job.in_threads(read_overview, points), [point.name for point in points]
    to_first = np.eye(4)
    if registers:
        to_first, shift_mm, notes = register_first_scan(
            overviews[0], names[0], reference, labelled_mm, job.visit.borrows_t1w
        )
        job.add_notes(notes)
        job.record.quality["shift_from_reference_mm"] = shift_mm
    in_first_mm = transform_points(to_first, labelled_mm)
    motions, notes = register_later_scans(overviews, names, in_first_mm, job.threads)
    job.add_notes(notes)
    return np.linalg.inv(motions[own[0]]) if own else to_first, motions


def _read_sides(
    job: Job, points: Sequence[TimePoint], motions: Sequence[Array], places: Mapping[str, Array]
) -> dict[str, list[GradientEcho]]:
    windows = {}
    for hemi, labelled_mm in places.items():
        found = [
            window_to_read(p.grid, m, labelled_mm) for p, m in zip(points, motions, strict=True)
        ]
        if None in found:
            text = f"{points[found.index(None)].name} does not cover this hippocampus."
            job.note("warning", text, hemi, code="outside-field-of-view")
        else:
            windows[hemi] = list(filter(None, found))

    def read(index: int) -> tuple[dict[str, GradientEcho], list[Note]]:
        notes: list[Note] = []
        boxes = read_boxes(points[index], {h: w[index] for h, w in windows.items()}, notes)
        for hemi, box in boxes.items():
            boxes[hemi], found = repair_phase(box, points[index].name)
            notes += [replace(note, hemi=hemi) for note in found]
        return boxes, notes

    results = job.in_threads(read, range(len(points))) if windows else []
    job.add_notes(note for _, notes in results for note in notes)
    return {hemi: [boxes[hemi] for boxes, _ in results] for hemi in windows}


def _phase_falls_with_field(job: Job, sides: Sequence[Sequence[GradientEcho]]) -> bool:
    """Decided once for both sides, from the last time point with phase, which has most vessels."""
    choice = job.settings.vessels.phase_sign
    phased = [i for i, scan in enumerate(sides[0]) if scan.phase_rad is not None]
    if choice != "auto" or not phased:
        return choice == "negative"
    falls, note = falls_with_field([scans[phased[-1]] for scans in sides], job.threads)
    job.add_notes([note])
    return falls


def _record_parameters(job: Job, points: Sequence[TimePoint]) -> None:
    first, options = points[0], job.settings.vessels
    job.record.parameters.update(
        ScansWithoutContrast=sum(not point.has_contrast for point in points),
        ScansWithContrast=sum(point.has_contrast for point in points),
        HasPhase=all(point.has_phase for point in points),
        EchoTimes=[round(time, 4) for time in first.echo_times_s or ()],
        FieldStrength=first.field_strength_t and round(first.field_strength_t * 2) / 2,
        VoxelSize=sorted(np.round(first.grid.voxel_size_mm, 2).tolist()),
        VesselConstants=options.vessel_constants,
        VesselnessThreshold=options.vesselness_threshold or "default",
    )


def map_both_sides(job: Job) -> None:
    anatomy = job.product(ANATOMY)
    points, _ = arrange_time_points(job.visit.gre)
    options = job.settings.vessels
    _record_parameters(job, points)
    labelled_mm = {
        hemi: voxel_centres_mm(segmentation.extent)
        for hemi, segmentation in anatomy.segmentations.items()
    }
    job.progress("reading and registering the gradient-echo scans")
    all_mm = np.vstack([*labelled_mm.values()])
    to_first, motions = _register_scans(job, anatomy.reference, points, all_mm)
    places = {hemi: transform_points(to_first, mm) for hemi, mm in labelled_mm.items()}
    sides = _read_sides(job, points, motions, places)
    is_opposite = bool(sides) and _phase_falls_with_field(job, list(sides.values()))

    def mapped(hemi: str) -> tuple[SideVessels, float] | None:
        scans = [scan.with_opposite_phase() if is_opposite else scan for scan in sides[hemi]]
        side, threads = anatomy.segmentations[hemi], max(1, job.threads // len(sides))
        return map_side(scans, points[0].grid, side, to_first, motions, options, threads)

    job.progress("mapping the vessels")
    done = []
    for hemi, result in zip(sides, job.in_threads(mapped, sides), strict=True):
        if result is None:
            text = "The gradient echo has no signal at this hippocampus."
            job.note("warning", text, hemi, code="outside-field-of-view")
            continue
        side, motion_mm = result
        job.record.quality[f"swi_noise_{hemi}"] = side.maps.noise
        if len(points) > 1:
            job.record.quality[f"motion_mm_{hemi}"] = motion_mm
        done.append(side)
    if not done:
        raise InputError(
            points[0].first.path,
            "the scan covers neither hippocampus",
            "Check its header's position against the reference, or pass --skip vessels",
        )
    first_box = next(iter(sides.values()))[0]
    if done[0].maps.susceptibility_ppm is not None and lacks_background(first_box):
        job.note(
            "warning",
            f"The phase of {points[0].name} has no background field. If the scanner high-pass "
            "filtered it, susceptibility is far too low: export the unfiltered phase.",
            code="phase-filtered",
        )
    sources = dict.fromkeys(f for point in points for scan in point.scans for f in files_of(scan))
    publish(job, anatomy.reference, done, list(sources))
    write_methods(job, points, done[0].maps)
