"""All that needs the whole head: poses, gains, the field, motion, coregistration and bias."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from hippo_bids.core.errors import InputError
from hippo_bids.core.gradients import bvecs_to_world
from hippo_bids.core.image import Image
from hippo_bids.core.notes import Note
from hippo_bids.core.products import Anatomy
from hippo_bids.diffusion.bias import SMALLEST_OBJECT_MM, receive_bias
from hippo_bids.diffusion.coarse import reduced, signal_mask
from hippo_bids.diffusion.coil import Coil
from hippo_bids.diffusion.dropouts import Dropout, find_dropouts
from hippo_bids.diffusion.field_fit import View
from hippo_bids.diffusion.gains import differ_in_echo_time, match_gains
from hippo_bids.diffusion.geometry import Distortion, mean_b0
from hippo_bids.diffusion.motion import WORKING_VOXEL_MM, MotionEstimator, rough_pose, steadied
from hippo_bids.diffusion.series import Series
from hippo_bids.diffusion.table_check import check_gradient_table
from hippo_bids.io.images import read_dwi
from hippo_bids.io.readout import polarity_label
from hippo_bids.workflows.job import Job
from hippo_bids.workflows.stages.diffusion.field import Field, estimate_field
from hippo_bids.workflows.stages.diffusion.recipe import Recipe
from hippo_bids.workflows.stages.diffusion.reference import Placement, Reference


@dataclass(frozen=True, eq=False)
class Head:
    """The series with their geometry. Images are in the head frame."""

    series: list[Series]
    distortion: Distortion
    field: Field | None
    dropouts: set[Dropout]
    b0: Image
    bias: Image | None
    placement: Placement


def _load(job: Job, recipe: Recipe) -> list[Series]:
    series = []
    labels = list(dict.fromkeys(polarity_label(scan) for scan in recipe.scans))
    for scan, readout in zip(recipe.scans, recipe.readouts, strict=True):
        one = Series.create(
            scan.path.name,
            read_dwi(scan, job.record.notes, job.threads),
            scan.gradients,
            readout.slice_axis,
            readout.phase_axis,
            # With only the axis known, the sign merely keeps different polarities apart.
            readout.phase_sign or (-1) ** labels.index(polarity_label(scan)),
            readout.time_s or recipe.readout_s,
        )
        if not one.volume(one.least_weighted[0]).max() > 0:
            cause = "its least weighted volume holds no signal"
            raise InputError(scan.path, cause, "Convert it again from the scanner's files")
        series.append(one)
    return series


def _check_tables(recipe: Recipe, series: list[Series]) -> list[Note]:
    notes = []
    for scan, one in zip(recipe.scans, series, strict=True):
        if better := check_gradient_table(one, bvecs_to_world(np.eye(3), scan.grid.affine)):
            text = (
                f"The gradient table of {one.name} does not seem to fit its data: fibres are "
                f"{better.gain:.0%} less coherent than if its .bvec had the rows '{better.rows}'. "
                "It was used as it is, so directions and tracking may be wrong. Check the .bvec."
            )
            notes.append(Note("warning", text))
    return notes


def _match_gains(
    job: Job, series: list[Series], distortion: Distortion, mask: Image
) -> list[Series]:
    series, unmatched = match_gains(series, distortion, mask)
    for number, one in enumerate(series[1:], start=1):
        if number not in unmatched:
            job.note("info", f"{one.name} was merged with a gain of {one.gain:.3f}.")
            continue
        is_new_echo = all(differ_in_echo_time(one, other) for other in series[:number])
        reason = "its EchoTime differs" if is_new_echo else "it shares no b=0 or shell with them"
        job.note("assumed", f"{one.name} is taken to have the other series' gain: {reason}.")
    return series


def _correct_motion(
    job: Job, series: list[Series], distortion: Distortion, mask: Image
) -> tuple[list[Series], set[Dropout]]:
    job.progress("motion and eddy currents")
    estimator = MotionEstimator(series, distortion, mask, job.threads)
    series = estimator.align()
    if dropouts := find_dropouts(series, distortion, mask, job.threads):
        series = estimator.align(dropouts)
    if count := sum(map(len, estimator.unaligned)):
        text = f"{count} volumes show too little of the brain for their motion to be corrected."
        job.note("warning", text)
    return series, dropouts


def estimate_head(job: Job, recipe: Recipe, anatomy: Anatomy) -> Head:
    job.progress(recipe.titled(f"reading {recipe.volume_count} volumes"))
    loaded, anchor, may_move = _load(job, recipe), recipe.anchor, "motion" in recipe.active
    coil = None
    if recipe.coil is not None:
        corners = np.concatenate([one.grid.corners_mm() for one in loaded])
        coil = Coil(recipe.coil.terms, recipe.coil.radius_mm, corners)
    distortion = Distortion(coil=coil)

    def view_of(one: Series) -> tuple[Series, View]:
        one = steadied(one, distortion) if may_move else one
        return one, View(mean_b0(one, distortion), np.eye(4), one.shift_mm_per_hz)

    viewed = job.in_threads(view_of, loaded)
    series, views = [one for one, _ in viewed], [view for _, view in viewed]
    b0 = views[anchor].image
    if may_move:
        poses = job.in_threads(lambda view: rough_pose(views[anchor], view), views)
        views = [replace(view, pose=pose) for view, pose in zip(views, poses, strict=True)]
    reference = Reference(job, anatomy, b0.grid, coil)

    def find_field() -> Field | None:
        if "distortion" not in recipe.active:
            return None
        job.progress("susceptibility distortion")
        return estimate_field(job, recipe, views, distortion, reference)

    field, table_notes = job.side_by_side(find_field, lambda: _check_tables(recipe, loaded))
    job.add_notes(table_notes)
    poses = [view.pose for view in views]
    if field is not None:
        distortion, poses = replace(distortion, field_hz=field.hz), field.poses
    series = [replace(s, motion=pose @ s.motion) for s, pose in zip(series, poses, strict=True)]
    if field is not None:
        b0 = mean_b0(series[anchor], distortion, b0.grid)

    mask = signal_mask(reduced(b0, WORKING_VOXEL_MM))
    series = _match_gains(job, series, distortion, mask)
    dropouts: set[Dropout] = set()
    if may_move:
        series, dropouts = _correct_motion(job, series, distortion, mask)

    job.progress("coregistration")
    placement, bias = job.side_by_side(
        lambda: reference.place(recipe, series, b0, field.to_reference if field else None),
        lambda: receive_bias(b0) if "bias" in recipe.active else None,
    )
    if bias is None and "bias" in recipe.active:
        reason = f"the object is uniform or under {SMALLEST_OBJECT_MM:g} mm"
        text = f"No receive bias was estimated: {reason}."
        job.note("skipped", text)
    return Head(series, distortion, field, dropouts, b0, bias, placement)
