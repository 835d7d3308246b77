"""Pairing the magnitude and phase of each echo of one gradient-echo scan."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from hippo_bids.core.errors import InputError
from hippo_bids.core.notes import Note
from hippo_bids.core.text import listing, natural_key
from hippo_bids.io.bids.sidecars import seconds
from hippo_bids.io.bids.visit import Scan

SAME_TIME_S = 5e-5
_LONGEST_ECHO_S = 0.2


@dataclass(frozen=True, eq=False)
class Echo:
    """One echo. ``volume`` is its index in the files, which may hold several echoes."""

    magnitude: Scan
    phase: Scan | None
    volume: int
    time_s: float | None


def warn(notes: list[Note], scan: Scan, cause: str, consequence: str, remedy: str) -> None:
    notes.append(
        Note(
            "warning",
            str(InputError(scan.path, f"{cause}, so {consequence}", remedy)),
            code="echo-unusable",
        )
    )


def _echo_times(scan: Scan, notes: list[Note]) -> list[float] | None:
    try:
        times = seconds(scan.sidecar, "EchoTime", scan.path, scan.volume_count, notes)
    except InputError as error:
        notes.append(Note("warning", str(error), code="echo-unusable"))
        return None
    if times is not None and not np.all((times > 0) & (times < _LONGEST_ECHO_S)):
        cause = f"EchoTime in its sidecar is {scan.sidecar['EchoTime']}"
        warn(notes, scan, cause, "it is not used", "Give the echo time in seconds")
        return None
    return None if times is None else times.tolist()


def _pair(magnitude: Scan, phase: Scan | None, notes: list[Note]) -> list[Echo]:
    times = _echo_times(magnitude, notes)
    if phase is not None:
        phase_times = _echo_times(phase, notes)
        name, cause = magnitude.path.name, None
        if phase.volume_count != magnitude.volume_count or not phase.grid.matches(magnitude.grid):
            cause = f"its size or position is not that of {name}"
        elif times and phase_times and not np.allclose(times, phase_times, 0, SAME_TIME_S):
            cause = f"its EchoTime is {phase_times[0]:g} s, but that of {name} is {times[0]:g} s"
        elif (times is None) != (phase_times is None):
            lacking, other = (phase, magnitude) if times else (magnitude, phase)
            text = f"{lacking.path.name} has no EchoTime: that of {other.path.name} was taken."
            notes.append(Note("assumed", text))
            times = times or phase_times
        if cause:
            warn(notes, phase, cause, "this phase is not used", "Pair each echo's two parts")
            phase = None
    return [
        Echo(magnitude, phase, volume, times[volume] if times else None)
        for volume in range(magnitude.volume_count)
    ]


def _in_order_of_time(echoes: list[Echo], notes: list[Note]) -> list[Echo]:
    """Either every echo that is returned has its own time, or none has."""
    timed = sorted((e for e in echoes if e.time_s is not None), key=lambda echo: echo.time_s or 0)
    without_times = "R2* and susceptibility cannot be computed from this scan"
    for scan in dict.fromkeys(echo.magnitude for echo in echoes if echo.time_s is None):
        consequence = "this echo is not used" if len(timed) >= 2 else without_times
        cause = "its sidecar has no usable EchoTime"
        warn(notes, scan, cause, consequence, 'Add "EchoTime", in seconds')
    repeats = np.flatnonzero(np.diff([echo.time_s or 0 for echo in timed]) < SAME_TIME_S)
    for index in repeats[:1]:
        first, second = timed[index].magnitude, timed[index + 1].magnitude
        other = "its other volumes" if first is second else first.path.name
        cause = f"its EchoTime is the same as that of {other}"
        warn(notes, second, cause, without_times, "Give each echo its own EchoTime")
    if len(repeats) or len(timed) < min(2, len(echoes)):
        return [replace(echo, time_s=None) for echo in echoes]
    return timed


def pair_echoes(scans: Sequence[Scan], notes: list[Note]) -> tuple[Echo, ...]:
    """The usable echoes, shortest first. Whatever is left out gets a note that says why."""
    parts: dict[str, dict[str, Scan]] = {"mag": {}, "phase": {}}
    unused = []
    for scan in sorted(scans, key=lambda scan: "part" not in scan.entities):
        part, echo = scan.entities.get("part", "mag"), scan.entities.get("echo", "")
        if part not in parts or parts[part].setdefault(echo, scan) is not scan:
            unused.append(scan.path.name)
    if unused:
        text = f"Vessel mapping takes one part-mag and one part-phase per echo: {listing(unused)}"
        notes.append(Note("skipped", f"{text} not used."))
    magnitudes, phases = parts["mag"], parts["phase"]
    for label in sorted(phases.keys() - magnitudes.keys()):
        cause = "no part-mag image has the same echo- label"
        warn(notes, phases[label], cause, "it is not used", "Add that echo's magnitude")

    echoes: list[Echo] = []
    for label in sorted(magnitudes, key=natural_key):
        magnitude = magnitudes[label]
        if echoes and not magnitude.grid.matches(echoes[0].magnitude.grid):
            cause = f"its size or position is not that of {echoes[0].magnitude.path.name}"
            remedy = "Give scans of another protocol their own acq- label"
            warn(notes, magnitude, cause, "this echo is not used", remedy)
            continue
        if phases and label not in phases:
            cause = "other echoes have a part-phase image and this one has none"
            consequence = "SWI and susceptibility leave this echo out"
            warn(notes, magnitude, cause, consequence, "Add that echo's phase")
        echoes += _pair(magnitude, phases.get(label), notes)
    return tuple(_in_order_of_time(echoes, notes))
