"""Naming what was repaired, and flagging what was beyond repair."""

from __future__ import annotations

from collections import Counter
from collections.abc import Collection, Mapping, Sequence

import numpy as np

from hippo_bids.core.notes import Note
from hippo_bids.core.text import listing
from hippo_bids.diffusion.motion.dropouts import Dropout
from hippo_bids.diffusion.motion.shells import VolumeSet, volume_sets
from hippo_bids.diffusion.series import Series

# A prediction is smoother than a measurement, so too many of them change the anisotropy.
_MOST_REPLACED = 0.2
_FEWEST_DIRECTIONS = 9
_TOUCHED_SLICES = 2


def _named(volumes: Collection[int], series: Series) -> str:
    numbers = listing([str(volume) for volume in sorted(volumes)], 12)
    return f"volume{'s' * (len(volumes) > 1)} {numbers} of {series.name}"


def describe_repairs(series: Sequence[Series], dropouts: Collection[Dropout]) -> list[Note]:
    """Volumes are counted from 0, as in the confounds table."""
    notes = []
    for number, one in enumerate(series):
        repairs, lost = one.repairs, Counter(v for n, v, _ in dropouts if n == number)
        whole = [v for v, count in lost.items() if count == one.grid.shape[one.slice_axis]]
        scaled = np.flatnonzero(repairs.volume_faults != 1).tolist()
        levels = listing([f"{repairs.volume_faults[volume]:.0%}" for volume in scaled], 12)
        order = "" if one.slice_times_s is not None else ", taking the slices to be interleaved"
        banded = np.flatnonzero((repairs.slice_faults != 1).any(axis=1)).tolist()
        found = {
            f"The signal of {{}} was {levels} of what the others predict, and was rescaled": scaled,
            "Slices of {} were too dark or too bright, and were rescaled": banded,
            "Nothing of {} could be used": whole,
            f"Motion between the slices of {{}} was corrected{order}": list(one.slice_motion),
        }
        notes += [
            Note("warning", text.format(_named(volumes, one)) + ".", code="dwi-repaired")
            for text, volumes in found.items()
            if volumes
        ]
        if volumes := set(lost) - set(whole):
            notes.append(Note("info", f"Single slices of {_named(volumes, one)} are outliers."))
    return notes


def flag_disorder(volumes: VolumeSet, series: Sequence[Series]) -> Note:
    names = listing(list(dict.fromkeys(series[number].name for number, _ in volumes.members)))
    text = (
        f"At b = {volumes.bval:.0f} s/mm², the signal of {names} does not follow the directions in "
        "the gradient table. Check that the .bvec is this series' own, in the order of its volumes."
    )
    return Note("flag", text, code="gradient-table-misfit")


def judge_replacements(
    replaced: Mapping[Dropout, bool], series: Sequence[Series], hemi: str
) -> list[Note]:
    """Of the lost slices that pass through one box, and whether each could be predicted."""
    reasons = [
        f"nothing predicts the lost slices of {_named(missed, one)}"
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
