"""Matching the intensity scales of series."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from hippo_bids.core.gradients import SAME_ECHO_TIME_S
from hippo_bids.core.image import Array, Image
from hippo_bids.core.notes import Note
from hippo_bids.diffusion.geometry import Distortion, corrected_mean
from hippo_bids.diffusion.series import Series

_MOST_B0 = 4
_FEWEST_DIRECTIONS = 6


def _differ_in_echo_time(first: Series, second: Series) -> bool:
    """False if either is unknown, since nothing later could then make up for a difference."""
    return abs(first.echo_time_s - second.echo_time_s) > SAME_ECHO_TIME_S


def _comparable(first: Series, second: Series) -> tuple[Array, Array] | None:
    """Volumes of each that should be equally bright: b=0, or else a shell that both have."""
    if _differ_in_echo_time(first, second):
        return None
    if first.gradients.is_b0.any() and second.gradients.is_b0.any():
        return first.least_weighted[:_MOST_B0], second.least_weighted[:_MOST_B0]
    for one in first.gradients.shells():
        for other in second.gradients.shells():
            is_same = one.bdelta == other.bdelta and abs(one.bval / other.bval - 1) < 0.02
            if is_same and min(len(one.volumes), len(other.volumes)) >= _FEWEST_DIRECTIONS:
                return one.volumes, other.volumes
    return None


def match_gains(
    series: Sequence[Series], distortion: Distortion, mask: Image, notes: list[Note]
) -> list[Series]:
    """The series with the gains that bring them to the intensity scale of the first.

    A different echo time changes the signal by each voxel's T2, which is no gain, so only series
    of one echo time are compared.
    """
    matched = [series[0]]
    for one in series[1:]:
        for earlier in matched:
            if (volumes := _comparable(earlier, one)) is None:
                continue
            wanted, own = (
                corrected_mean(*member, distortion, mask.grid).data
                for member in zip((earlier, one), volumes, strict=True)
            )
            both = mask.data & (wanted > 0) & (own > 0)
            if both.any():
                one = replace(one, gain=one.gain * float(np.median(wanted[both] / own[both])))
                notes.append(Note("info", f"{one.name} was merged with a gain of {one.gain:.3f}."))
                break
        else:
            is_new_echo = all(_differ_in_echo_time(one, earlier) for earlier in matched)
            why = "its EchoTime differs" if is_new_echo else "it shares no b=0 or shell with them"
            text = f"{one.name} is assumed to have the same gain as the other series: {why}."
            notes.append(Note("assumed", text))
        matched.append(one)
    return matched
