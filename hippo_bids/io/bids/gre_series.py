"""Gradient-echo scans as time points, in the order in which they were acquired."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import datetime
from pathlib import Path

import numpy as np

from hippo_bids.core.errors import InputError
from hippo_bids.core.image import Grid
from hippo_bids.core.notes import Note
from hippo_bids.core.text import listing, natural_key
from hippo_bids.imaging.dipole import PROTON_MHZ_PER_T
from hippo_bids.io.bids.gre_echoes import SAME_TIME_S, Echo, pair_echoes, warn
from hippo_bids.io.bids.sidecars import number
from hippo_bids.io.bids.visit import Scan
from hippo_bids.io.formats.tables import read_table

_BEFORE_CONTRAST = re.compile(
    r"pre.*|no|none|noce|non?contrast|without|native|base|baseline|[a-z]*0+", re.IGNORECASE
)
_CLOCK = re.compile(r"(\d{1,2}):(\d{1,2}):(\d{1,2}(?:\.\d*)?)")
_DAY_S = 86_400
_FIELD_STRENGTHS_T = (0.01, 25.0)


@dataclass(frozen=True, eq=False)
class TimePoint:
    """One acquisition: the files that differ only in ``echo-`` and ``part-``."""

    echoes: tuple[Echo, ...]
    has_contrast: bool = False
    field_strength_t: float | None = None

    @property
    def first(self) -> Scan:
        return self.echoes[0].magnitude

    @property
    def grid(self) -> Grid:
        return self.first.grid

    @property
    def name(self) -> str:
        return re.sub(r"_(echo|part)-[^_]*", "", self.first.path.name).partition(".")[0]

    @property
    def has_phase(self) -> bool:
        return any(echo.phase for echo in self.echoes)

    @property
    def echo_times_s(self) -> tuple[float, ...] | None:
        return tuple(echo.time_s for echo in self.echoes if echo.time_s is not None) or None

    @property
    def scans(self) -> list[Scan]:
        pairs = ((echo.magnitude, echo.phase) for echo in self.echoes)
        return list(dict.fromkeys(scan for pair in pairs for scan in pair if scan))


def is_after_contrast(scan: Scan) -> bool:
    """Whether its ``ce-`` names a contrast agent, as ``ce-pre`` and ``ce-Fe0`` do not."""
    return not _BEFORE_CONTRAST.fullmatch(scan.entities.get("ce", "none"))


def _with_contrast_marked(points: list[TimePoint]) -> list[TimePoint]:
    if any("ce" in point.first.entities for point in points):
        return [replace(point, has_contrast=is_after_contrast(point.first)) for point in points]
    agents = [str(point.first.sidecar.get("ContrastBolusIngredient") or "") for point in points]
    return [
        replace(point, has_contrast=agent.strip().lower() not in ("", "none", "n/a"))
        for point, agent in zip(points, agents, strict=True)
    ]


def _one_protocol(points: list[TimePoint], notes: list[Note]) -> list[TimePoint]:
    """Choose the protocol with contrast, then with phase, then with the smallest voxels."""
    protocols = defaultdict(list)
    for point in points:
        entities = point.first.entities
        protocols[point.first.suffix, entities.get("acq"), entities.get("rec")].append(point)
    best = max(
        protocols.values(),
        key=lambda members: (
            any(point.has_contrast for point in members),
            any(point.has_phase for point in members),
            -round(members[0].grid.voxel_volume_mm3, 3),
            len(members[0].echoes),
        ),
    )

    def is_alike(point: TimePoint) -> bool:
        return np.allclose(sorted(point.grid.voxel_size_mm), sorted(model.grid.voxel_size_mm), 0.05)

    model = best[-1]
    best = [point for point in best if is_alike(point)]
    if all(point.has_contrast for point in best):  # as with acq-pre and acq-post
        best += [point for point in points if not point.has_contrast and is_alike(point)][:1]
    if others := [point.name for point in points if point not in best]:
        text = (
            f"Not used, because the protocol differs from that of {model.name}: {listing(others)}."
        )
        notes.append(Note("skipped", f"{text} Use --bids-filter-file to choose another."))
    return best


def _timestamp_s(value: object) -> float | None:
    try:
        moment = datetime.fromisoformat(str(value)).replace(tzinfo=None)
    except ValueError:
        return None
    return (moment - datetime.min).total_seconds()


def _clock_times_s(points: Sequence[TimePoint]) -> list[float | None]:
    matches = [_CLOCK.match(str(point.first.sidecar.get("AcquisitionTime"))) for point in points]
    times = [float(m[1]) * 3600 + float(m[2]) * 60 + float(m[3]) for m in matches if m]
    if len(times) < len(points):
        return [None]
    # A session may run past midnight.
    return [time + _DAY_S if max(times) - time > _DAY_S / 2 else time for time in times]


def scans_tables(scan: Scan) -> tuple[Path, ...]:
    """The visit's tables that may hold acquisition times."""
    return tuple(sorted(scan.path.parents[1].glob("sub-*_scans.tsv")))


def _listed_times_s(points: Sequence[TimePoint], notes: list[Note]) -> list[float | None]:
    listed: dict[str, str] = {}
    for path in scans_tables(points[0].first):
        try:
            table = read_table(path, ["filename"])
            if table.find("acq_time") is not None:
                names = [Path(name).name for name in table.column("filename")]
                listed |= zip(names, table.column("acq_time"), strict=True)
        except InputError as error:
            notes.append(Note("warning", str(error), code="scan-order-unknown"))
    return [
        min(filter(None, (_timestamp_s(listed.get(s.path.name)) for s in p.scans)), default=None)
        for p in points
    ]


def _in_order(points: list[TimePoint], notes: list[Note]) -> list[TimePoint]:
    if len(points) == 1:
        return points
    for times in (
        [_timestamp_s(point.first.sidecar.get("AcquisitionDateTime")) for point in points],
        _clock_times_s(points),
        _listed_times_s(points, notes),
    ):
        known = [time for time in times if time is not None]
        if len(set(known)) == len(points):
            return [points[index] for index in np.argsort(known)]

    def label(point: TimePoint, key: str) -> list[str | int]:
        return natural_key(point.first.entities.get(key, ""))

    runs = [point.first.entities.get("run") for point in points if point.has_contrast]
    keys = ("run", "ce") if None not in runs and len(set(runs)) == len(runs) else ("ce", "run")
    text = (
        "The gradient-echo scans do not each have their own AcquisitionTime, so they were ordered "
        f"by {keys[0]}- and then {keys[1]}-, those without contrast first."
    )
    notes.append(Note("assumed", text))
    return sorted(points, key=lambda p: (p.has_contrast, *(label(p, key) for key in keys)))


def _check_sequence(points: list[TimePoint], notes: list[Note]) -> list[TimePoint]:
    first, checked = points[0], points[:1]
    for point in points[1:]:
        if checked[-1].has_contrast and not point.has_contrast:
            cause = f"it is named as pre-contrast, but was acquired after {checked[-1].name}"
            remedy = "Correct its ce- or its AcquisitionTime"
            warn(notes, point.first, cause, "it is treated as post-contrast", remedy)
            point = replace(point, has_contrast=True)
        ours, theirs = point.echo_times_s, first.echo_times_s
        if len(point.echoes) != len(first.echoes) or (
            ours and theirs and not np.allclose(ours, theirs, 0, SAME_TIME_S)
        ):
            cause = (
                f"the scan's EchoTime values are {ours or 'unknown'}, but those of {first.name} "
                f"are {theirs or 'unknown'}"
            )
            consequence = "blooming will differ between the scans that are combined"
            warn(notes, point.first, cause, consequence, "Give every time point the same echoes")
        if point.has_phase != first.has_phase:
            lacking = first if point.has_phase else point
            cause = "other time points have part-phase images and this one has none"
            consequence = (
                "its magnitude is used in place of its SWI, and its blooming cannot be detected"
            )
            warn(notes, lacking.first, cause, consequence, "Add its phase")
        checked.append(point)
    return checked


def _field_strength_t(point: TimePoint, notes: list[Note]) -> float | None:
    """The field strength for QSM, preferring the exact Larmor frequency to the nominal value."""
    low, high = _FIELD_STRENGTHS_T
    for key, per_tesla in (("ImagingFrequency", PROTON_MHZ_PER_T), ("MagneticFieldStrength", 1.0)):
        for scan in point.scans:
            try:
                value = number(scan.sidecar, key, scan.path)
            except InputError as error:
                notes.append(Note("warning", str(error), code="sidecar-value-unusable"))
                break
            if value is not None and low < value / per_tesla < high:
                return value / per_tesla
    phase = next(echo.phase for echo in point.echoes if echo.phase)
    cause = "its sidecar has no usable MagneticFieldStrength"
    remedy = 'Add "MagneticFieldStrength", in tesla'
    warn(notes, phase, cause, "susceptibility is not computed", remedy)
    return None


def arrange_time_points(scans: Sequence[Scan]) -> tuple[list[TimePoint], list[Note]]:
    """The time points of one protocol, earliest first, from names and sidecars alone."""
    notes: list[Note] = []
    acquisitions = defaultdict(list)
    for scan in sorted(scans, key=lambda scan: natural_key(scan.path.name)):
        shared = sorted(item for item in scan.entities.items() if item[0] not in ("echo", "part"))
        acquisitions[(scan.suffix, *shared)].append(scan)
    remarks: dict[Scan, list[Note]] = {}
    points = []
    for members in acquisitions.values():
        found: list[Note] = []
        if echoes := pair_echoes(members, found):
            points.append(TimePoint(echoes))
            remarks[echoes[0].magnitude] = found
        else:
            notes += found
    if not points:
        raise InputError(
            scans[0].path,
            "the gradient-echo scan has no magnitude image",
            "Add its part-mag images, or both part-real and part-imag, or pass --skip vessels",
        )
    points = _one_protocol(_with_contrast_marked(points), notes)
    notes += [note for point in points for note in remarks[point.first]]
    first, *later = _check_sequence(_in_order(points, notes), notes)
    if first.has_phase and not first.has_contrast:
        first = replace(first, field_strength_t=_field_strength_t(first, notes))
    return [first, *later], list(dict.fromkeys(notes))
