"""All that needs the whole head, in order: poses, the field, gains, motion, placement and bias."""

from __future__ import annotations

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, replace
from itertools import zip_longest

import numpy as np

from hippo_bids.core.dwi import NOMINAL_READOUT_S, DwiSeries, MeasuredField
from hippo_bids.core.gradients import GradientTable, bvecs_to_world
from hippo_bids.core.image import Image
from hippo_bids.core.notes import Note
from hippo_bids.core.text import listing
from hippo_bids.core.threads import at_once, ordered_map
from hippo_bids.diffusion.bias import SMALLEST_OBJECT_MM, receive_bias
from hippo_bids.diffusion.distortion import sources
from hippo_bids.diffusion.distortion.coil import Coil
from hippo_bids.diffusion.distortion.field_fit import View
from hippo_bids.diffusion.distortion.moving_field import field_change
from hippo_bids.diffusion.distortion.polarities import unreversed_volumes
from hippo_bids.diffusion.distortion.sources import Field
from hippo_bids.diffusion.gains import differ_in_echo_time, match_gains
from hippo_bids.diffusion.geometry import Distortion, head_grid, mean_b0
from hippo_bids.diffusion.motion.aligned import SliceReader
from hippo_bids.diffusion.motion.coarse_volumes import WORKING_VOXEL_MM, CoarseVolumes
from hippo_bids.diffusion.motion.dropouts import Dropout, known_dropouts
from hippo_bids.diffusion.motion.estimator import MotionEstimator, rough_pose, steadied
from hippo_bids.diffusion.motion.misfits import Misfits, find_misfits
from hippo_bids.diffusion.screening.series_check import screen_series
from hippo_bids.diffusion.screening.zero_filling import on_matrix, without_zero_filling
from hippo_bids.diffusion.series import Series
from hippo_bids.diffusion.table_check import check_gradient_table
from hippo_bids.diffusion.target import Coregistration, Placement, Target
from hippo_bids.diffusion.verdicts import describe_repairs, flag_disorder
from hippo_bids.imaging.downsample import reduced
from hippo_bids.imaging.masks import signal_mask


@dataclass(frozen=True, eq=False)
class HeadSteps:
    """What to estimate. ``anchor`` is the number of the series to which the others are aligned.

    ``field_source`` is a series of another phase encoding, which may be one of those to correct,
    or a measured map. Without one, ``distortion`` comes from registration to the anatomy.
    ``spare_field`` stands in for a reverse polarity that the anatomy contradicts.
    ``is_raw`` is False for series that another tool has already interpolated.
    """

    anchor: int
    distortion: bool
    motion: bool
    bias: bool
    outliers: bool
    slice_motion: bool
    drift: bool
    moving_field: bool
    field_source: DwiSeries | MeasuredField | None
    coil: Coil | None
    is_raw: bool
    spare_field: MeasuredField | None = None

    @classmethod
    def of(
        cls,
        active: Collection[str],
        anchor: int,
        field_source: DwiSeries | MeasuredField | None,
        coil: Coil | None = None,
        is_raw: bool = True,
    ) -> HeadSteps:
        """From the names of the steps that are not skipped."""
        return cls(
            anchor,
            distortion="distortion" in active,
            motion="motion" in active,
            bias="bias" in active,
            outliers="outliers" in active,
            slice_motion="slice-motion" in active,
            drift="drift" in active,
            moving_field={"moving-field", "distortion"} <= set(active),
            field_source=field_source,
            coil=coil,
            is_raw=is_raw,
        )


@dataclass(frozen=True, eq=False)
class HeadGeometry:
    """The series with their geometry, and nothing that depends on the output's grid.

    Images are in the head frame.
    """

    series: list[Series]
    anchor: int
    distortion: Distortion
    field: Field | None
    dropouts: set[Dropout]
    b0: Image
    bias: Image | None
    placement: Placement

    def gradients(self) -> GradientTable:
        """Each direction as the head saw it, in the reference's world."""
        tables = []
        for one in self.series:
            to_scanner = (one.motion @ self.placement.to_head)[:, :3, :3]
            tables.append(one.gradients.rotated(to_scanner.transpose(0, 2, 1)))
        return GradientTable.concatenate(tables)

    def without_voxels(self) -> HeadGeometry:
        """Small enough to store; :meth:`with_voxels` undoes it."""
        # A copy, since a view would keep the voxels alive.
        empty = [one.image.with_data(one.image.data[..., :0].copy()) for one in self.series]
        return self.with_voxels(empty)

    def with_voxels(
        self, images: Sequence[Image], phases: Sequence[Image | None] = ()
    ) -> HeadGeometry:
        """``images`` and ``phases`` are as stored, one for each series."""
        series = []
        for one, image, stored_phase in zip_longest(self.series, images, phases):
            phase = stored_phase and stored_phase.canonical()
            phase = phase if phase and phase.grid.matches(one.grid) else None
            series.append(
                replace(one, image=on_matrix(image.canonical(), one.grid.shape), phase=phase)
            )
        return replace(self, series=series)


def _at_rest(raw: DwiSeries, others: Sequence[DwiSeries]) -> Series:
    readout_s = next(filter(None, (one.readout_s for one in (raw, *others))), NOMINAL_READOUT_S)
    geometry = (raw.slice_axis, raw.phase_axis, raw.phase_sign or 1, readout_s, raw.slice_times_s)
    series = Series.create(raw.name, raw.image, raw.gradients, *geometry)
    fraction = 1.0 if raw.phase_axis is None else raw.partial_fourier
    return replace(series, partial_fourier=fraction, phase=raw.phase and raw.phase.canonical())


def _as_acquired(
    stored: Sequence[DwiSeries], steps: HeadSteps, notes: list[Note]
) -> tuple[list[DwiSeries], HeadSteps]:
    """Every echo-planar series on the matrix that the scanner acquired."""
    source = steps.field_source
    every = dict.fromkeys([*stored, *([source] if isinstance(source, DwiSeries) else [])])
    acquired = {one: without_zero_filling(one, notes) if steps.is_raw else one for one in every}
    if isinstance(source, DwiSeries):
        steps = replace(steps, field_source=acquired[source])
    return [acquired[one] for one in stored], steps


def _table_warnings(acquired: Sequence[DwiSeries], series: Sequence[Series]) -> list[Note]:
    notes = []
    for raw, one in zip(acquired, series, strict=True):
        if better := check_gradient_table(one, bvecs_to_world(np.eye(3), raw.image.affine)):
            text = (
                f"The gradient table of {one.name} does not seem to fit its data: fibres are "
                f"{better.gain:.0%} less coherent than if its .bvec had the rows '{better.rows}'. "
                "It was used as it is, so directions and tracking may be wrong. Check the .bvec."
            )
            notes.append(Note("warning", text, code="gradient-table-misfit"))
    return notes


@dataclass(frozen=True, eq=False)
class _Estimation:
    acquired: Sequence[DwiSeries]
    steps: HeadSteps
    coregistration: Coregistration
    notes: list[Note]
    threads: int
    progress: Callable[[str], None]

    def _viewed(self, one: Series) -> tuple[Series, View]:
        """The series with its b=0 volumes aligned, and their mean."""
        distortion = Distortion(coil=self.steps.coil)
        one = steadied(one, distortion) if self.steps.motion else one
        b0 = mean_b0(one, distortion, None, self.threads)
        return one, View(b0, np.eye(4), one.shift_mm_per_hz)

    def _reverse_view(self, first: View, source: DwiSeries) -> View:
        """Of a series that only gives the field."""
        table = sources.unweighted_table(source, self.notes)
        reverse = _at_rest(replace(source, gradients=table), self.acquired)
        if (unreversed := unreversed_volumes(first, reverse)).size:
            reverse.repairs.lost[unreversed] = True
            numbers = listing([str(volume) for volume in unreversed], 12)
            text = (
                f"{source.name} holds both polarities. Its volumes {numbers} (counted from 0) are "
                "distorted like the DWI, and were left out of the field's estimate."
            )
            self.notes.append(Note("warning", text, code="reverse-polarity-doubtful"))
        _, second = self._viewed(reverse)
        return replace(second, pose=rough_pose(first, second)) if self.steps.motion else second

    def _field_from(
        self, source: DwiSeries | MeasuredField | None, views: Sequence[View]
    ) -> Field | None:
        anchor, first = self.acquired[self.steps.anchor], views[self.steps.anchor]
        context = (self.coregistration, self.notes, self.threads)
        if source is None:
            return sources.field_of_anatomy(views, first, *context)
        if isinstance(source, MeasuredField):
            return sources.field_of_map(views, first, anchor.name, source, *context)
        is_own = source in self.acquired
        second = views[self.acquired.index(source)] if is_own else self._reverse_view(first, source)
        pair, acquired = (first, second), (anchor, source)
        field = sources.field_of_pair(views, pair, acquired, self.steps.motion, self.threads)
        return sources.checked_pair(field, views, source.name, self.steps.spare_field, *context)

    def pose_series(self, at_rest: list[Series]) -> tuple[list[Series], Field | None, Image]:
        """The series in their rough poses, the field, and the anchor's b=0 corrected by it."""
        viewed = list(ordered_map(self._viewed, at_rest, self.threads))
        series, views = [one for one, _ in viewed], [view for _, view in viewed]
        anchor, field = views[self.steps.anchor], None
        if self.steps.motion:
            poses = list(ordered_map(lambda view: rough_pose(anchor, view), views, self.threads))
            views = [replace(view, pose=pose) for view, pose in zip(views, poses, strict=True)]
        if self.steps.distortion:
            self.progress("susceptibility distortion")
            field = self._field_from(self.steps.field_source, views)
        poses = field.poses if field else [view.pose for view in views]
        series = [replace(s, motion=pose @ s.motion) for s, pose in zip(series, poses, strict=True)]
        b0 = anchor.image
        if field is not None:
            distortion = Distortion(field.hz, self.steps.coil)
            b0 = mean_b0(series[self.steps.anchor], distortion, b0.grid, self.threads)
        return series, field, b0

    def match_gains(
        self, series: list[Series], distortion: Distortion, mask: Image
    ) -> list[Series]:
        series, unmatched = match_gains(series, distortion, mask)
        for number, one in enumerate(series[1:], start=1):
            if number not in unmatched:
                text = f"{one.name} was merged with a gain of {one.gain:.3f}."
                self.notes.append(Note("info", text))
                continue
            is_new_echo = all(differ_in_echo_time(one, other) for other in series[:number])
            why = "its EchoTime differs" if is_new_echo else "it shares no b=0 or shell with them"
            text = f"{one.name} is taken to have the other series' gain: {why}."
            self.notes.append(Note("assumed", text))
        return series

    def correct_motion(
        self, series: list[Series], distortion: Distortion, mask: Image, coarse: CoarseVolumes
    ) -> tuple[list[Series], set[Dropout]]:
        self.progress("motion and eddy currents")
        estimator = MotionEstimator(series, distortion, mask, self.threads, coarse)
        # The mask lies on every shell's brain only once the shells are aligned with each other.
        series = estimator.align(dropouts := known_dropouts(series))
        if self.steps.outliers or self.steps.slice_motion:

            def misfits() -> Misfits:
                reader = SliceReader(series, distortion, mask, coarse)
                return find_misfits(reader, dropouts, self.steps.slice_motion, self.threads)

            found = misfits()
            if self.steps.outliers and (new := found.dropouts - dropouts):
                rigid = {lost for lost in new if lost[:2] not in found.slice_motion}
                series = estimator.align(dropouts | rigid) if rigid else series
                # The slices' poses are relative to their volume's, which may just have changed.
                found = misfits() if rigid and found.slice_motion else found
                dropouts = found.dropouts
            series = found.placed(series)
            self.notes.extend(flag_disorder(volumes, series) for volumes in found.disordered)
        if count := sum(map(len, estimator.unaligned)):
            text = f"{count} volumes show too little of the brain for their motion to be corrected."
            self.notes.append(Note("warning", text, code="motion-uncorrected"))
        return series, dropouts


def estimate_head(
    acquired: Sequence[DwiSeries],
    target: Target,
    steps: HeadSteps,
    notes: list[Note],
    threads: int = 1,
    progress: Callable[[str], None] = lambda _: None,
) -> HeadGeometry:
    """Estimate where every volume lay, and change no voxel. ``notes`` gets what was found."""
    acquired, steps = _as_acquired(acquired, steps, notes)
    at_rest = screen_series(
        [_at_rest(raw, acquired) for raw in acquired],
        drift=steps.drift,
        outliers=steps.outliers,
        is_brain=target.is_brain,
        notes=notes,
    )
    coregistration = Coregistration(target, head_grid(at_rest[steps.anchor]), steps.coil)
    estimation = _Estimation(acquired, steps, coregistration, notes, threads, progress)
    coarse = CoarseVolumes(at_rest) if steps.motion else None
    (posed, field, b0), table_warnings, _ = at_once(
        threads,
        lambda: estimation.pose_series(at_rest),
        lambda: _table_warnings(acquired, at_rest),
        lambda: coarse.prepare() if coarse else None,
    )
    notes += table_warnings
    distortion = Distortion(field.hz if field else None, steps.coil)
    mask = signal_mask(reduced(b0, WORKING_VOXEL_MM))
    matched = estimation.match_gains(posed, distortion, mask)
    (series, dropouts), alignment, bias = at_once(
        threads,
        lambda: (
            estimation.correct_motion(matched, distortion, mask, coarse)
            if coarse
            else (matched, known_dropouts(matched))
        ),
        lambda: coregistration.align(b0, field.to_reference if field else None),
        lambda: receive_bias(b0) if steps.bias else None,
    )
    if coarse and steps.moving_field:
        change = field_change(series, distortion, mask, coarse, dropouts)
        distortion = replace(distortion, hz_per_radian=change)
        notes += [Note("info", "The field was corrected for the head's pitch and roll.")] * bool(
            change
        )
    notes += describe_repairs(series, dropouts)
    placement = coregistration.place(series, alignment, notes)
    if bias is None and steps.bias:
        reason = f"the object is uniform or under {SMALLEST_OBJECT_MM:g} mm"
        notes.append(Note("skipped", f"No receive bias was estimated: {reason}."))
    return HeadGeometry(series, steps.anchor, distortion, field, dropouts, b0, bias, placement)
