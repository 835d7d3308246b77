"""The notes on what was repaired, and the flags on what could not be."""

from __future__ import annotations

from collections import Counter
from collections.abc import Collection, Mapping, Sequence

import numpy as np

from hippo_bids.core.dwi import DwiSeries
from hippo_bids.core.gradients import bvecs_to_world
from hippo_bids.core.notes import Note
from hippo_bids.core.text import listing
from hippo_bids.diffusion.motion.dropouts import Dropout
from hippo_bids.diffusion.motion.shells import VolumeSet, volume_sets
from hippo_bids.diffusion.series import Series, name_volumes
from hippo_bids.diffusion.table_check import check_gradient_table

# A prediction is smoother than a measurement, so too many of them change the anisotropy.
_MOST_REPLACED = 0.2
_FEWEST_DIRECTIONS = 9
_TOUCHED_SLICES = 2


def judge_gradient_tables(acquired: Sequence[DwiSeries], series: Sequence[Series]) -> list[Note]:
    """A warning for each series whose .bvec seems to have flipped or swapped rows."""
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


def describe_repairs(series: Sequence[Series], dropouts: Collection[Dropout]) -> list[Note]:
    """Volumes are counted from 0, as in the confounds table."""
    notes = []
    for number, one in enumerate(series):
        repairs, lost = one.repairs, Counter(v for n, v, _ in dropouts if n == number)
        whole = [v for v, count in lost.items() if count == one.grid.shape[one.slice_axis]]
        scaled = np.flatnonzero(repairs.volume_faults != 1).tolist()
        levels = listing([f"{repairs.volume_faults[volume]:.0%}" for volume in scaled], 12)
        order = "" if one.slice_times_s is not None else ", assuming interleaved acquisition"
        banded = np.flatnonzero((repairs.slice_faults != 1).any(axis=1)).tolist()
        found = (
            (scaled, "The signal of", f"was {levels} of its predicted level, and was rescaled"),
            (banded, "Slices of", "were too dark or too bright, and were rescaled"),
            (whole, "No slice of", "could be used"),
            (list(one.slice_motion), "Motion between the slices of", f"was corrected{order}"),
        )
        for volumes, start, end in found:
            if volumes:
                text = f"{start} {name_volumes(volumes)} of {one.name} {end}."
                notes.append(Note("warning", text, code="dwi-repaired"))
        if partly := set(lost) - set(whole):
            text = f"Single slices of {name_volumes(partly)} of {one.name} are outliers."
            notes.append(Note("info", text))
    return notes


def flag_direction_order(volumes: VolumeSet, series: Sequence[Series]) -> Note:
    names = listing(list(dict.fromkeys(series[number].name for number, _ in volumes.members)))
    text = (
        f"At b = {volumes.bval:.0f} s/mm², the signal of {names} does not follow the directions in "
        "the gradient table. Check that the .bvec is this series' own, in the order of its volumes."
    )
    return Note("flag", text, code="gradient-table-misfit")


def judge_replacements(
    replaced: Mapping[Dropout, bool], series: Sequence[Series], hemi: str
) -> list[Note]:
    """The notes on one box. ``replaced`` says whether each of its lost slices was predicted."""
    reasons = [
        f"no other volume can predict the lost slices of {name_volumes(missed)} of {one.name}"
        for number, one in enumerate(series)
        if (missed := {v for (n, v, _), done in replaced.items() if n == number and not done})
    ]
    for volumes in volume_sets(series):
        own = [lost for lost, done in replaced.items() if done and lost[:2] in volumes.members]
        if volumes.is_isotropic or not own:
            continue
        counts = sorted(Counter(lost[2] for lost in own).values(), reverse=True)
        most = counts[:_TOUCHED_SLICES][-1]
        if most > _MOST_REPLACED * len(volumes) or (
            len(counts) > _TOUCHED_SLICES and len(volumes) - most < _FEWEST_DIRECTIONS
        ):
            reasons.append(
                f"in the worst slices, {most} of the {len(volumes)} volumes of "
                f"b = {volumes.bval:.0f} s/mm² are lost"
            )
    if reasons:
        text = f"The diffusion series is too damaged to be repaired: {'; '.join(reasons)}."
        return [Note("flag", text, hemi, code="dwi-beyond-repair")]
    text = f"{len(replaced)} outlier slices were replaced by their prediction."
    return [Note("info", text, hemi)] if replaced else []
