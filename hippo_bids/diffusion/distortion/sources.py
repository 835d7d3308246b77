"""The off-resonance field of one acquisition, from a pair of polarities, a map or the anatomy."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from hippo_bids.core.dwi import DwiSeries, MeasuredField
from hippo_bids.core.gradients import GradientTable
from hippo_bids.core.image import Array, Image
from hippo_bids.core.notes import Note
from hippo_bids.core.threads import ordered_map
from hippo_bids.diffusion.distortion import field_maps, susceptibility
from hippo_bids.diffusion.distortion.field_fit import View
from hippo_bids.diffusion.series import is_same_shift
from hippo_bids.diffusion.target import Coregistration
from hippo_bids.imaging.masks import brain_mask
from hippo_bids.imaging.registration.coregister import CONVINCING_INFORMATION
from hippo_bids.imaging.resample import resample

_CLEARLY_BETTER = 1.02
_CLEARLY_WORSE = 1.1
# A field that is fitted to the reference gains a little even where there is no distortion.
_WORTH_A_FIELD = 1.05
_LEAST_INFORMATION = 0.1
_SAME_CONTRAST_S = 0.001
_DARKEST_B0 = 0.8
# A head is distorted by more than this, in voxels, somewhere near its sinuses and ears.
_LEAST_DISTORTION = 0.7


@dataclass(frozen=True, eq=False)
class Field:
    """The field, each series' pose, and the b=0 images that it came from or was tried on.

    ``to_reference`` is the coregistration, where one was found along the way. ``method`` is what
    the field came from.
    """

    hz: Image
    poses: list[Array]
    views: tuple[View, ...]
    method: Literal["reverse-polarity", "field map", "registration to the anatomy"]
    to_reference: Array | None = None


def unweighted_table(epi: DwiSeries, notes: list[Note]) -> GradientTable:
    """A table without directions for a series that only gives the field, and is otherwise unused.

    Without a .bval, diffusion-weighted volumes are recognised by their low signal.
    """
    count = len(epi.gradients)
    means = epi.image.data.reshape(*epi.image.grid.shape, count).mean(axis=(0, 1, 2))
    is_known = np.isfinite(epi.gradients.bvals)
    is_dark = ~is_known & (means < _DARKEST_B0 * means.max())
    if is_dark.any():
        text = f"{is_dark.sum()} dark volumes of {epi.name} are assumed to be diffusion-weighted."
        notes.append(Note("assumed", text))
    is_weighted = is_dark | (is_known & (epi.gradients.bvals > 0))
    return GradientTable.create(1000.0 * is_weighted, np.zeros((count, 3)))


def field_of_pair(
    views: Sequence[View],
    pair: tuple[View, View],
    acquired: tuple[DwiSeries, DwiSeries],
    may_move: bool,
    threads: int,
) -> Field:
    """``pair`` holds the mean b=0 of the two ``acquired`` series: the anchor, and its opposite."""
    (first, second), (anchor, opposite) = pair, acquired
    if opposite.readout_s is not None and anchor.readout_s is None:
        ratio = np.linalg.norm(first.shift_mm_per_hz) / np.linalg.norm(second.shift_mm_per_hz)
        second = replace(second, shift_mm_per_hz=second.shift_mm_per_hz * ratio)
    # An unknown echo time is NaN, and is taken to be the other's.
    gap_s = abs(anchor.gradients.echo_time_s[0] - opposite.gradients.echo_time_s[0])
    same_contrast = not gap_s >= _SAME_CONTRAST_S
    hz, pose = susceptibility.field_from_pair(first, second, same_contrast, may_move, threads)
    correction = np.linalg.solve(second.pose, pose)
    poses = [
        view.pose @ correction
        if is_same_shift(view.shift_mm_per_hz, second.shift_mm_per_hz)
        else view.pose
        for view in views
    ]
    return Field(hz, poses, (first, replace(second, pose=pose)), "reverse-polarity")


def _in_hertz(measured: MeasuredField, b0: Image, notes: list[Note]) -> tuple[Image, Image]:
    """The smoothed field and the magnitude, in the field map's own world."""
    image = measured.image.canonical()
    if measured.magnitude is None:
        text = f"{measured.name} has no magnitude image, so it was aligned by its header alone."
        notes.append(Note("assumed", text))
        magnitude = b0.with_data(np.nan_to_num(b0.data))
    else:
        magnitude = measured.magnitude.canonical()
    if not magnitude.grid.matches(image.grid):
        magnitude = resample(magnitude, image.grid, fill=0.0)
    if measured.echo_spacing_s is not None:
        image = field_maps.field_from_phase(image.data, magnitude, measured.echo_spacing_s)
    return field_maps.regularised_field(image, magnitude), magnitude


def _agreement(view: View, hz: Image, coregistration: Coregistration, start: Array) -> float:
    corrected = susceptibility.unwarped(view, hz, view.image.grid)
    return coregistration.register(corrected, start).information


def field_of_map(
    views: Sequence[View],
    view: View,
    series_name: str,
    measured: MeasuredField,
    coregistration: Coregistration,
    notes: list[Note],
    threads: int,
) -> Field | None:
    """The map with the sign under which ``view`` fits the anatomy; None if it only does harm."""
    field, magnitude = _in_hertz(measured, view.image, notes)
    landmark = None if measured.magnitude is None else magnitude
    rough = coregistration.register(view.image)

    def tried(sign: int) -> tuple[Image, float]:
        hz = field_maps.in_head_frame(field.with_data(sign * field.data), landmark, view)
        return hz, _agreement(view, hz, coregistration, rough.transform)

    (hz, as_given), (opposite, reversed_) = ordered_map(tried, (1, -1), threads)
    if reversed_ > max(_CLEARLY_BETTER * as_given, rough.information, _LEAST_INFORMATION):
        hz = opposite
        text = (
            f"The sign of {measured.name} was reversed, since the DWI then fits the anatomy "
            "better. Either it follows the other convention, or the sign of "
            f"PhaseEncodingDirection of {series_name} is wrong."
        )
        # BIDS fixes the sign of a map in Hz, but not that of a phase.
        is_phase = measured.echo_spacing_s is not None
        notes.append(Note("assumed" if is_phase else "warning", text, code="field-sign-reversed"))
    elif rough.information > max(_CLEARLY_WORSE * as_given, CONVINCING_INFORMATION):
        text = (
            f"Susceptibility distortion is not corrected: with {measured.name} the DWI fits the "
            "anatomy worse than without. Check that both had the same shim, the map's echo times "
            "and Units, and the series' TotalReadoutTime and PhaseEncodingDirection."
        )
        notes.append(Note("warning", text, code="distortion-uncorrected"))
        return None
    return Field(hz, [other.pose for other in views], (view,), "field map")


def field_of_anatomy(
    views: Sequence[View],
    view: View,
    coregistration: Coregistration,
    notes: list[Note],
    threads: int,
) -> Field | None:
    """The field that registers ``view`` to the reference; None unless it clearly helps."""
    rough = coregistration.register(view.image)
    start = f"Registration of the DWI to the {coregistration.target.name} corrected no distortion"
    if rough.outcome == "unverified":
        text = f"{start}: they share too little structure."
        notes.append(Note("warning", text, code="distortion-uncorrected"))
        return None
    anatomy = View(coregistration.fine_reference(), rough.transform, np.zeros(3))
    hz, pose = susceptibility.field_from_anatomy(view, anatomy, threads)
    if _agreement(view, hz, coregistration, pose) > _WORTH_A_FIELD * rough.information:
        return Field(
            hz, [other.pose for other in views], (view,), "registration to the anatomy", pose
        )
    notes.append(Note("info", f"{start}: no smooth displacement makes them agree clearly better."))
    return None


def _largest_shift_voxels(hz: Image, view: View) -> float:
    values = resample(hz, view.image.grid, fill=0.0).data[brain_mask(view.image).data]
    voxels = np.linalg.solve(view.image.affine[:3, :3], view.shift_mm_per_hz)
    return (
        float(np.ptp(np.percentile(values, [1, 99])) * np.linalg.norm(voxels)) if values.size else 0
    )


def checked_pair(
    field: Field,
    corrected: Image,
    views: Sequence[View],
    name: str,
    spare: MeasuredField | None,
    coregistration: Coregistration,
    notes: list[Note],
    threads: int,
) -> Field | None:
    """The field of a pair of polarities, or the next best if the anatomy contradicts it.

    ``corrected`` is the b=0 image under that field. Its registration is kept for the final one.
    """
    view = field.views[0]
    rough, after = ordered_map(coregistration.register, (view.image, corrected), threads)
    if rough.information < _LEAST_INFORMATION or rough.outcome == "unverified":
        return field
    is_harmful = rough.information > max(_CLEARLY_WORSE * after.information, CONVINCING_INFORMATION)
    if not is_harmful and _largest_shift_voxels(field.hz, view) > _LEAST_DISTORTION:
        return field
    said: list[Note] = []
    other = spare and field_of_map(views, view, name, spare, coregistration, said, threads)
    other = other or field_of_anatomy(views, view, coregistration, said, threads)
    gained = other and _agreement(view, other.hz, coregistration, rough.transform)
    if is_harmful:
        cause = "the DWI fits the anatomy worse with its field than without"
    elif gained and gained > _WORTH_A_FIELD * after.information:
        cause = "it is distorted like the DWI, so it seems not to be reversed"
    else:  # the scan truly has next to no distortion
        return field
    instead = f"The next source was used ({other.method})" if other else "No field is applied"
    text = (
        f"{name} was not used for distortion correction: {cause}. {instead}. Check how it was "
        "acquired, and its PhaseEncodingDirection."
    )
    notes += [Note("warning", text, code="reverse-polarity-doubtful"), *said]
    return other
