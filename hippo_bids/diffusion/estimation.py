"""The estimates that need the whole head, in order: field, gains, motion, coregistration, bias."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace

from hippo_bids.core.dwi import DwiSeries
from hippo_bids.core.notes import Note
from hippo_bids.core.threads import at_once
from hippo_bids.diffusion.bias import SMALLEST_OBJECT_MM, receive_bias
from hippo_bids.diffusion.distortion.field_and_poses import FieldEstimator
from hippo_bids.diffusion.distortion.moving_field import field_change
from hippo_bids.diffusion.gains import match_gains
from hippo_bids.diffusion.geometry import Distortion, head_grid
from hippo_bids.diffusion.head import HeadGeometry, HeadSteps
from hippo_bids.diffusion.motion.coarse_volumes import WORKING_VOXEL_MM, CoarseVolumes
from hippo_bids.diffusion.motion.correction import correct_motion
from hippo_bids.diffusion.motion.dropouts import Dropout, known_dropouts
from hippo_bids.diffusion.screening.series_check import screen_series
from hippo_bids.diffusion.screening.zero_filling import without_zero_filling
from hippo_bids.diffusion.series import Series
from hippo_bids.diffusion.target import Coregistration, Target
from hippo_bids.diffusion.verdicts import describe_repairs, judge_gradient_tables
from hippo_bids.imaging.downsample import reduced
from hippo_bids.imaging.masks import signal_mask


def _on_acquired_matrices(
    stored: Sequence[DwiSeries], steps: HeadSteps, notes: list[Note]
) -> tuple[list[DwiSeries], HeadSteps]:
    """Every echo-planar series, that of the field included, without the scanner's zero-filling."""
    source = steps.field_source
    every = dict.fromkeys([*stored, *([source] if isinstance(source, DwiSeries) else [])])
    acquired = {one: without_zero_filling(one, notes) if steps.is_raw else one for one in every}
    if isinstance(source, DwiSeries):
        steps = replace(steps, field_source=acquired[source])
    return [acquired[one] for one in stored], steps


def estimate_head(
    acquired: Sequence[DwiSeries],
    target: Target,
    steps: HeadSteps,
    notes: list[Note],
    threads: int = 1,
    progress: Callable[[str], None] = lambda _: None,
) -> HeadGeometry:
    """Estimate where the head lay in every volume, without resampling any of them.

    Findings are appended to ``notes``, and ``progress`` is told the name of each long step.
    """
    acquired, steps = _on_acquired_matrices(acquired, steps, notes)
    at_rest = screen_series(
        [Series.from_acquired(raw, acquired) for raw in acquired],
        drift=steps.drift,
        outliers=steps.outliers,
        is_brain=target.is_brain,
        notes=notes,
        threads=threads,
    )
    coregistration = Coregistration(target, head_grid(at_rest[steps.anchor]), steps.coil)
    fields = FieldEstimator(acquired, steps, coregistration, notes, threads, progress)
    coarse = CoarseVolumes(at_rest) if steps.motion else None
    posed, table_warnings, _ = at_once(
        threads,
        lambda: fields.estimate(at_rest),
        lambda: judge_gradient_tables(acquired, at_rest),
        lambda: coarse.prepare() if coarse else None,
    )
    notes += table_warnings
    field, b0 = posed.field, posed.b0
    distortion = Distortion(field.hz if field else None, steps.coil)
    mask = signal_mask(reduced(b0, WORKING_VOXEL_MM))
    matched = match_gains(posed.series, distortion, mask, notes)

    def with_motion() -> tuple[list[Series], set[Dropout]]:
        if coarse is None:
            return matched, known_dropouts(matched)
        progress("motion and eddy currents")
        return correct_motion(matched, distortion, mask, coarse, steps, notes, threads)

    (series, dropouts), alignment, bias = at_once(
        threads,
        with_motion,
        lambda: coregistration.align(b0, field.to_reference if field else None),
        lambda: receive_bias(b0) if steps.bias else None,
    )
    change = None
    if coarse and steps.moving_field:
        change = field_change(series, distortion, mask, coarse, dropouts)
    if change:
        distortion = replace(distortion, hz_per_radian=change)
        text = "The change of the susceptibility field with head pitch and roll was corrected."
        notes.append(Note("info", text))
    notes += describe_repairs(series, dropouts)
    placement = coregistration.place(series, alignment, notes)
    if bias is None and steps.bias:
        reason = f"the object is uniform, or less than {SMALLEST_OBJECT_MM:g} mm across"
        notes.append(Note("skipped", f"No receive bias field was estimated: {reason}."))
    return HeadGeometry(series, steps.anchor, distortion, field, dropouts, b0, bias, placement)
