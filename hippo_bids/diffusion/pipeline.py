"""The whole preprocessing of one diffusion acquisition, in one call."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from hippo_bids.core.dwi import LEAST_UPSAMPLING, SAME_DIRECTION, DwiSeries, MeasuredField
from hippo_bids.core.errors import InputError
from hippo_bids.core.image import Image
from hippo_bids.core.notes import Note
from hippo_bids.core.products import Anatomy, DiffusionBox
from hippo_bids.core.regions import Segmentation
from hippo_bids.diffusion.boxes import BoxSteps, correct_box
from hippo_bids.diffusion.confounds import Confounds, find_confounds, judge_motion
from hippo_bids.diffusion.crops import Cleaning
from hippo_bids.diffusion.estimation import estimate_head
from hippo_bids.diffusion.head import HeadSteps
from hippo_bids.diffusion.target import Target
from hippo_bids.settings.diffusion import DiffusionOptions
from hippo_bids.settings.general import DIFFUSION_STEPS

_STEPS = (*DIFFUSION_STEPS, "bias")


@dataclass(frozen=True, eq=False)
class CorrectedDwi:
    """The result of :func:`correct_dwi`. All images are in the reference's world coordinates.

    Attributes
    ----------
    boxes
        The corrected series (x, y, z, volumes) and its rotated gradients, for each side ("L", "R")
        that lies in the field of view.
    b0
        The corrected mean b=0 image of the whole head, 3D.
    field_hz
        The off-resonance field in Hz, 3D. It is None if no field was applied, or if its scale is
        unknown for lack of a readout time.
    confounds
        The motion and the repairs of each volume, or None if motion correction was skipped.
    notes
        What was assumed, left out or found doubtful.
    """

    boxes: dict[str, DiffusionBox]
    b0: Image
    field_hz: Image | None
    confounds: Confounds | None
    notes: list[Note]


def _check_series(one: DwiSeries) -> None:
    shape = one.image.data.shape
    if len(shape) != 4 or shape[3] != len(one.gradients):
        cause = f"its image has the shape {shape}, and its table {len(one.gradients)} rows"
        raise InputError(one.name, cause, "Give a 4D image with one volume for each row")
    if one.phase is not None and one.phase.data.shape != shape:
        cause = f"its image has the shape {shape}, and its phase {one.phase.data.shape}"
        raise InputError(one.name, cause, "Give the phase of every voxel and volume")
    if one.slice_times_s is not None and len(one.slice_times_s) != shape[one.slice_axis]:
        cause = f"it has {shape[one.slice_axis]} slices and {len(one.slice_times_s)} slice times"
        raise InputError(one.name, cause, "Give one time for each slice")
    if one.phase_axis not in (None, 0, 1, 2) or one.phase_sign not in (None, 1, -1):
        cause = f"its phase_axis is {one.phase_axis!r} and its phase_sign {one.phase_sign!r}"
        raise InputError(one.name, cause, "Give 0, 1 or 2, and 1 or -1")


def _opposition(one: DwiSeries, other: DwiSeries) -> float:
    """The cosine between two phase encodings; 1 unless both are known."""
    steps = [
        each.phase_sign * each.image.affine[:3, each.phase_axis]
        for each in (one, other)
        if each.phase_sign and each.phase_axis is not None
    ]
    if len(steps) < 2:
        return 1.0
    return float(steps[0] @ steps[1] / np.prod(np.linalg.norm(steps, axis=1)))


def _field_source(
    series: Sequence[DwiSeries], anchor: DwiSeries, given: DwiSeries | MeasuredField | None
) -> DwiSeries | MeasuredField | None:
    if isinstance(given, DwiSeries):
        _check_series(given)
        if _opposition(anchor, given) > SAME_DIRECTION:
            cause = f"its phase encoding is not known to differ from that of {anchor.name}"
            raise InputError(given.name, cause, "Give phase_axis and phase_sign of both")
    elif given is not None and not all(one.phase_sign and one.readout_s for one in series):
        cause = "it cannot be applied without each series' phase encoding and readout time"
        raise InputError(given.name, cause, "Give phase_axis, phase_sign and readout_s")
    opposed = [
        one
        for one in series
        if _opposition(anchor, one) <= SAME_DIRECTION and one.gradients.is_b0.any()
    ]
    return given or min(opposed, key=lambda one: _opposition(anchor, one), default=None)


def correct_dwi(
    series: DwiSeries | Sequence[DwiSeries],
    reference: Image,
    hippocampi: Iterable[Segmentation],
    *,
    field_map: DwiSeries | MeasuredField | None = None,
    voxel_mm: float | None = None,
    skip: Collection[str] = (),
    threads: int = 1,
) -> CorrectedDwi:
    """Correct one diffusion acquisition in a box around each hippocampus, as the command does.

    The susceptibility field, motion, eddy currents, outliers, coregistration and receive bias are
    estimated on the whole head. Each box is then denoised, corrected for Gibbs ringing, resampled
    and super-resolved.

    Parameters
    ----------
    series
        The raw series of one acquisition. They are merged in this order.
    reference
        A 3D T1w, T2w or FLAIR of the same head. It defines the world coordinates of the results.
    hippocampi
        The segmentation of one or both sides, in the reference's world coordinates.
    field_map
        A b=0 series of the reverse polarity, or a gradient-echo map. By default the field comes
        from opposite polarities among ``series``, or else from registration to the reference.
    voxel_mm
        The boxes' voxel size in mm; by default 1, or the acquired size where that is finer.
    skip
        Any of the diffusion steps of ``--skip``, and ``bias``.
    threads
        The number of threads, which does not change the result.

    Returns
    -------
    CorrectedDwi
        The corrected boxes, the mean b=0 image, the field, the confounds and the notes.

    Raises
    ------
    InputError
        If a series does not match its gradient table, or the field map cannot be applied to it.

    References
    ----------
    Andersson et al. 2003, NeuroImage 20:870 (susceptibility). Andersson and Sotiropoulos 2016,
    NeuroImage 125:1063 (motion and eddy currents). See also :func:`denoise`, :func:`unring` and
    :func:`super_resolve`.
    """
    series = [series] if isinstance(series, DwiSeries) else list(series)
    sides = {side.hemi: side for side in hippocampi}
    if unknown := set(skip) - set(_STEPS):
        raise InputError(
            "skip", f"{min(unknown)!r} is not a step", f"List any of {', '.join(_STEPS)}"
        )
    if not series or not sides:
        raise InputError("correct_dwi", "it has no series or no hippocampus", "Give both")
    for one in series:
        _check_series(one)
    anchor = min(series, key=lambda one: one.gradients.bvals.min())
    active, source, notes = set(_STEPS) - set(skip), None, []
    if unknown_axis := [one.name for one in series if one.phase_axis is None]:
        if undone := sorted(active & {"distortion", "motion"}):
            what = " and ".join("eddy currents" if s == "motion" else s for s in undone)
            text = f"{unknown_axis[0]} has no phase_axis, so it is not corrected for {what}."
            notes.append(Note("warning", text, code="distortion-uncorrected"))
        active.discard("distortion")
    if "distortion" in active or (field_map and "distortion" not in skip):
        source = _field_source(series, anchor, field_map)
    native_mm = anchor.image.grid.voxel_size_mm
    voxel_mm = DiffusionOptions(voxel_mm).box_voxel_mm(round(float(native_mm.min()), 4))
    head_steps = HeadSteps.of(active, series.index(anchor), source)
    is_upsampled = "super-resolution" in active and native_mm.max() >= LEAST_UPSAMPLING * voxel_mm
    box_steps = BoxSteps(voxel_mm, Cleaning.of(active), bool(is_upsampled))

    head = estimate_head(series, Target(Anatomy(reference, sides)), head_steps, notes, threads)
    if "complex" not in active:
        head = replace(head, series=[replace(one, phase=None) for one in head.series])
    confounds = find_confounds(head) if head_steps.motion else None
    notes += [judge_motion(confounds)] if confounds else []
    boxes = (correct_box(head, s, reference, box_steps, notes, threads) for s in sides.values())
    placed = head.placement.in_reference
    has_scale = all(one.readout_s and one.phase_sign for one in series)
    return CorrectedDwi(
        {box.hemi: box for box in boxes if box},
        placed(head.b0),
        placed(head.field.hz) if head.field and has_scale else None,
        confounds,
        list(dict.fromkeys(notes)),
    )
