"""All that needs the whole head: poses, gains, the field, motion, coregistration and bias."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from hippo_bids.core.errors import InputError
from hippo_bids.core.gradients import bvecs_to_world
from hippo_bids.core.image import Image
from hippo_bids.core.products import Anatomy
from hippo_bids.diffusion.bias import SMALLEST_OBJECT_MM, receive_bias
from hippo_bids.diffusion.distortion.coil import Coil
from hippo_bids.diffusion.distortion.field_fit import View
from hippo_bids.diffusion.gains import differ_in_echo_time, match_gains
from hippo_bids.diffusion.geometry import Distortion, head_grid, mean_b0
from hippo_bids.diffusion.motion.coarse_volumes import WORKING_VOXEL_MM, CoarseVolumes
from hippo_bids.diffusion.motion.dropouts import Dropout, find_dropouts
from hippo_bids.diffusion.motion.estimator import MotionEstimator, rough_pose, steadied
from hippo_bids.diffusion.series import Series
from hippo_bids.diffusion.table_check import check_gradient_table
from hippo_bids.imaging.downsample import reduced
from hippo_bids.imaging.masks import signal_mask
from hippo_bids.io.bids.readout import polarity_label
from hippo_bids.io.bids.voxels import read_dwi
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
            read_dwi(scan, job.record.notes, job.threads, compact=True),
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


def _check_tables(job: Job, recipe: Recipe, series: list[Series]) -> None:
    for scan, one in zip(recipe.scans, series, strict=True):
        if better := check_gradient_table(one, bvecs_to_world(np.eye(3), scan.grid.affine)):
            text = (
                f"The gradient table of {one.name} does not seem to fit its data: fibres are "
                f"{better.gain:.0%} less coherent than if its .bvec had the rows '{better.rows}'. "
                "It was used as it is, so directions and tracking may be wrong. Check the .bvec."
            )
            job.note("warning", text)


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
    job: Job, series: list[Series], distortion: Distortion, mask: Image, coarse: CoarseVolumes
) -> tuple[list[Series], set[Dropout]]:
    job.progress("motion and eddy currents")
    estimator = MotionEstimator(series, distortion, mask, job.threads, coarse)
    # The mask lies on every shell's brain only once the shells are aligned with each other.
    series = estimator.align()
    if dropouts := find_dropouts(series, distortion, mask, coarse, job.threads):
        series = estimator.align(dropouts)
    if count := sum(map(len, estimator.unaligned)):
        text = f"{count} volumes show too little of the brain for their motion to be corrected."
        job.note("warning", text)
    return series, dropouts


def _coil_distortion(recipe: Recipe, series: list[Series]) -> Coil | None:
    if recipe.coil is None:
        return None
    corners_mm = np.concatenate([one.grid.corners_mm() for one in series])
    return Coil(recipe.coil.terms, recipe.coil.radius_mm, corners_mm)


def _pose_series(
    job: Job, recipe: Recipe, loaded: list[Series], coil: Coil | None, reference: Reference
) -> tuple[list[Series], Field | None, Image]:
    """The series in their rough poses, the field, and the anchor's mean b=0 corrected by it."""
    distortion, anchor, may_move = Distortion(coil=coil), recipe.anchor, "motion" in recipe.active

    def view_of(one: Series) -> tuple[Series, View]:
        one = steadied(one, distortion) if may_move else one
        return one, View(
            mean_b0(one, distortion, None, job.threads), np.eye(4), one.shift_mm_per_hz
        )

    viewed = job.in_threads(view_of, loaded)
    series, views = [one for one, _ in viewed], [view for _, view in viewed]
    b0, field = views[anchor].image, None
    if may_move:
        poses = job.in_threads(lambda view: rough_pose(views[anchor], view), views)
        views = [replace(view, pose=pose) for view, pose in zip(views, poses, strict=True)]
    if "distortion" in recipe.active:
        job.progress("susceptibility distortion")
        field = estimate_field(job, recipe, views, distortion, reference)
    poses = field.poses if field else [view.pose for view in views]
    series = [replace(s, motion=pose @ s.motion) for s, pose in zip(series, poses, strict=True)]
    if field is not None:
        b0 = mean_b0(series[anchor], Distortion(field.hz, coil), b0.grid, job.threads)
    return series, field, b0


def estimate_head(job: Job, recipe: Recipe, anatomy: Anatomy) -> Head:
    job.progress(recipe.titled(f"reading {recipe.volume_count} volumes"))
    loaded = _load(job, recipe)
    coil = _coil_distortion(recipe, loaded)
    reference = Reference(job, anatomy, head_grid(loaded[recipe.anchor]), coil)
    coarse = CoarseVolumes(loaded) if "motion" in recipe.active else None
    (posed, field, b0), *_ = job.side_by_side(
        lambda job: _pose_series(job, recipe, loaded, coil, reference),
        lambda job: _check_tables(job, recipe, loaded),
        lambda _: coarse.prepare() if coarse else None,
    )
    distortion = Distortion(field.hz if field else None, coil)
    mask = signal_mask(reduced(b0, WORKING_VOXEL_MM))
    matched = _match_gains(job, posed, distortion, mask)
    (series, dropouts), alignment, bias = job.side_by_side(
        lambda job: (
            _correct_motion(job, matched, distortion, mask, coarse) if coarse else (matched, set())
        ),
        lambda job: reference.align(job, recipe, b0, field.to_reference if field else None),
        lambda _: receive_bias(b0) if "bias" in recipe.active else None,
    )
    placement = reference.place(recipe, series, alignment)
    if bias is None and "bias" in recipe.active:
        reason = f"the object is uniform or under {SMALLEST_OBJECT_MM:g} mm"
        job.note("skipped", f"No receive bias was estimated: {reason}.")
    return Head(series, distortion, field, dropouts, b0, bias, placement)
