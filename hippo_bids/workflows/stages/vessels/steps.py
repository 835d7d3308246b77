"""The stage's steps, side by side."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from hippo_bids.core.box import window_around
from hippo_bids.core.errors import InputError
from hippo_bids.core.image import Array, Image, transform_points, voxel_centres_mm
from hippo_bids.core.notes import Note
from hippo_bids.core.products import Anatomy
from hippo_bids.io.bids.gre_series import TimePoint, arrange_time_points
from hippo_bids.vessels import GradientEcho, VesselMaps, map_vessels
from hippo_bids.vessels.alignment import align_time_point, displacement_mm
from hippo_bids.vessels.mapping import NoTissueError
from hippo_bids.vessels.phase_sign import CONVINCING_EVIDENCE, sign_evidence
from hippo_bids.vessels.qsm import lacks_background
from hippo_bids.vessels.swi import HOMODYNE_CUTOFF_PER_MM
from hippo_bids.workflows.job import Job
from hippo_bids.workflows.stages.vessels.placing import place_time_points
from hippo_bids.workflows.stages.vessels.reading import read_boxes
from hippo_bids.workflows.stages.vessels.results import Side, publish
from hippo_bids.workflows.stages.vessels.wording import write_methods

# Background removal and registration need more room than the vessels do.
_READ_PADDING_MM = 12.0
_MAP_PADDING_MM = 5.0
_FEWEST_VOXELS_ACROSS = 4
_PAPER_FILTER_SAMPLES = 128
_SMALLEST_COVERAGE_SHARE = 0.01


@dataclass(frozen=True, eq=False)
class _Boxes:
    """One side's scans; ``labelled_mm`` are its labelled voxels in the first scan's world."""

    hemi: str
    scans: Sequence[GradientEcho]
    labelled_mm: Array


def _read_sides(
    job: Job, points: Sequence[TimePoint], motions: Sequence[Array], places: Mapping[str, Array]
) -> list[_Boxes]:
    windows = {}
    for hemi, labelled_mm in places.items():
        moved = [transform_points(motion, labelled_mm) for motion in motions]
        around = [
            window_around(point.grid, points_mm, _READ_PADDING_MM)
            for point, points_mm in zip(points, moved, strict=True)
        ]
        for point, points_mm, window in zip(points, moved, around, strict=True):
            indices = np.rint(point.grid.to_voxel(points_mm))
            share = np.all((indices >= 0) & (indices < point.grid.shape), axis=1).mean()
            across = min(axis.stop - axis.start for axis in window)
            if share < _SMALLEST_COVERAGE_SHARE or across < _FEWEST_VOXELS_ACROSS:
                job.note("warning", f"{point.name} does not cover this hippocampus.", hemi)
                break
        else:
            windows[hemi] = around

    def read(index: int) -> tuple[dict[str, GradientEcho], list[Note]]:
        notes: list[Note] = []
        return read_boxes(points[index], {h: w[index] for h, w in windows.items()}, notes), notes

    results = job.in_threads(read, range(len(points))) if windows else []
    job.add_notes(note for _, notes in results for note in notes)
    return [_Boxes(hemi, [boxes[hemi] for boxes, _ in results], places[hemi]) for hemi in windows]


def _phase_falls_with_field(job: Job, sides: Sequence[_Boxes]) -> bool:
    """Judged once for both sides, from the last time point with phase, where most is dark."""
    choice = job.settings.vessels.phase_sign
    phased = [i for i, scan in enumerate(sides[0].scans) if scan.phase_rad is not None]
    if choice != "auto" or not phased:
        return choice == "negative"
    votes = job.in_threads(lambda side: sign_evidence(side.scans[phased[-1]]), sides)
    evidence = sum(votes) / math.sqrt(len(votes))
    if abs(evidence) < CONVINCING_EVIDENCE:
        job.note(
            "warning",
            "Too few veins show to tell the phase's sign, so it was taken to rise with the field. "
            "If veins are dark in the susceptibility map, pass --phase-sign negative.",
        )
        return False
    job.note(
        "info",
        f"The veins show that the phase {'rises' if evidence > 0 else 'falls'} with the field.",
    )
    return evidence < 0


def _homodyne_cutoff_per_mm(job: Job, point: TimePoint) -> Array | float:
    if job.settings.vessels.vessel_constants != "paper":
        return HOMODYNE_CUTOFF_PER_MM
    whole = Image(np.broadcast_to(0, point.grid.shape), point.grid.affine).canonical().grid
    return _PAPER_FILTER_SAMPLES / 2 / (whole.voxel_size_mm * whole.shape)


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
    anatomy: Anatomy = job.product("anatomy")
    points, _ = arrange_time_points(job.visit.gre)
    options = job.settings.vessels
    _record_parameters(job, points)
    labelled_mm = {
        hemi: voxel_centres_mm(segmentation.extent)
        for hemi, segmentation in anatomy.segmentations.items()
    }
    job.progress("reading and registering the gradient-echo scans")
    to_first, motions = place_time_points(job, anatomy, points, np.vstack([*labelled_mm.values()]))
    places = {hemi: transform_points(to_first, mm) for hemi, mm in labelled_mm.items()}
    sides = _read_sides(job, points, motions, places)
    is_opposite = bool(sides) and _phase_falls_with_field(job, sides)

    def map_side(side: _Boxes) -> tuple[VesselMaps, float] | None:
        scans = [scan.with_opposite_phase() if is_opposite else scan for scan in side.scans]
        transforms = [np.eye(4)] + [
            align_time_point(scans[0].short_echo, scan.short_echo, motion)
            for scan, motion in zip(scans[1:], motions[1:], strict=True)
        ]
        try:
            maps = map_vessels(
                scans,
                transforms=transforms,
                window=window_around(scans[0].grid, side.labelled_mm, _MAP_PADDING_MM),
                threshold=options.vesselness_threshold,
                paper_constants=options.vessel_constants == "paper",
                homodyne_cutoff_per_mm=_homodyne_cutoff_per_mm(job, points[0]),
                threads=max(1, job.threads // len(sides)),
            )
        except NoTissueError:
            return None
        return maps, max(displacement_mm(transform, side.labelled_mm) for transform in transforms)

    job.progress("mapping the vessels")
    done = []
    for side, result in zip(sides, job.in_threads(map_side, sides), strict=True):
        if result is None:
            job.note("warning", "The gradient echo has no signal at this hippocampus.", side.hemi)
            continue
        maps, motion_mm = result
        job.record.quality[f"swi_noise_{side.hemi}"] = maps.noise
        if len(points) > 1:
            job.record.quality[f"motion_mm_{side.hemi}"] = motion_mm
        # Only the header moves: the vessels are never interpolated onto another grid.
        to_reference = np.linalg.inv(to_first)
        short_echo = Image(side.scans[0].short_echo.data, to_reference @ side.scans[0].affine)
        affine = to_reference @ maps.grid.affine
        done.append(Side(anatomy.segmentations[side.hemi], maps, affine, short_echo))
    if not done:
        raise InputError(
            points[0].first.path,
            "the scan covers neither hippocampus",
            "Check its header's position against the reference, or pass --skip vessels",
        )
    if done[0].maps.susceptibility_ppm is not None and lacks_background(sides[0].scans[0]):
        job.note(
            "warning",
            f"The phase of {points[0].name} has no background field. If the scanner high-pass "
            "filtered it, susceptibility is far too low: export the unfiltered phase.",
        )
    publish(job, anatomy.reference, done, [scan.path for point in points for scan in point.scans])
    write_methods(job, points, done[0].maps)
