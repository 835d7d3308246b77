"""Which field map, if any, describes the distortion of a group of diffusion series."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from pathlib import PurePosixPath
from typing import Literal

from hippo_bids.core.dwi import SAME_DIRECTION
from hippo_bids.core.errors import InputError
from hippo_bids.core.notes import Note
from hippo_bids.core.text import listing
from hippo_bids.imaging.dipole import PROTON_MHZ_PER_T
from hippo_bids.io.bids.readout import has_other_shim, read_readout
from hippo_bids.io.bids.sidecars import seconds, strings
from hippo_bids.io.bids.visit import DiffusionScan, Scan

_HZ_PER_T = 1e6 * PROTON_MHZ_PER_T
_HZ_PER_UNIT = {"hz": 1.0, "rad/s": 1 / (2 * math.pi), "t": _HZ_PER_T, "tesla": _HZ_PER_T}
_ECHO_PLANAR = ("epi", "sbref", "dwi")
_BY_IDENTIFIER, _OWN_POLARITIES, _BY_INTENDED_FOR, _UNPAIRED = range(4)
_PAIRINGS = (
    "paired by B0FieldSource",
    "part of the same acquisition",
    "paired by IntendedFor",
    "assumed to apply although neither IntendedFor nor B0FieldSource links it to a scan",
)


@dataclass(frozen=True, eq=False)
class FieldMap:
    """``scans`` are the reverse-polarity series, the phase difference, both phases, or the map.

    ``scale`` is the echo time difference in seconds or, for a direct map, the factor that converts
    it to Hz. For a reverse-polarity series, ``spare`` is the best measured map, which is used if
    that series proves faulty.
    """

    kind: Literal["reverse-polarity", "phasediff", "two-phase", "fieldmap"]
    scans: tuple[Scan, ...]
    magnitude: Scan | None = None
    scale: float = 1.0
    spare: FieldMap | None = None

    @property
    def name(self) -> str:
        return " and ".join(scan.path.name for scan in self.scans)


class _Unusable(Exception):  # noqa: N818
    """Raised with the reason why one field map cannot be used. Another may still be usable."""


def anchor_of(scans: Sequence[DiffusionScan]) -> int:
    """The first series with the lowest b-value, to which the others are aligned."""
    return min(range(len(scans)), key=lambda number: scans[number].gradients.bvals.min())


def check_polarities(scans: Sequence[DiffusionScan]) -> None:
    """Refuse series that are named as opposite but whose sidecars say otherwise."""
    directions = [read_readout(scan, []).direction for scan in scans]
    for index, scan in enumerate(scans):
        for other, direction in zip(scans[:index], directions, strict=False):
            label, other_label = (s.entities.get("dir", "").upper() for s in (scan, other))
            is_opposite = (
                label in ("AP", "PA", "LR", "RL", "IS", "SI") and label[::-1] == other_label
            )
            if is_opposite and direction @ directions[index] > SAME_DIRECTION:
                raise InputError(
                    scan.path,
                    f"its PhaseEncodingDirection is that of {other.path.name}, but their dir- "
                    "labels are opposite",
                    "Correct PhaseEncodingDirection in one of the two sidecars",
                )


def _file_sets(fieldmaps: Sequence[Scan]) -> list[dict[str, Scan]]:
    """The files of each field map by suffix; a magnitude image alone is not a field map."""
    by_name: dict[tuple[str, str], dict[str, Scan]] = {}
    for scan in fieldmaps:
        stem = scan.path.name.rpartition("_")[0]
        suffix = "epi" if scan.suffix in _ECHO_PLANAR else scan.suffix
        by_name.setdefault((stem, scan.suffix if suffix == "epi" else ""), {})[suffix] = scan
    return list(by_name.values())


def _stem(reference: str) -> str:
    return PurePosixPath(reference.replace("\\", "/").rpartition(":")[2]).name.partition(".")[0]


def _values(key: str, among: Iterable[Scan]) -> set[str]:
    return {text for scan in among for text in strings(scan.sidecar, key, scan.path) if text}


def _pairing(files: Sequence[Scan], scans: Sequence[DiffusionScan]) -> int:
    identifiers, wanted = _values("B0FieldIdentifier", files), _values("B0FieldSource", scans)
    targets = set(map(_stem, _values("IntendedFor", files)))
    if identifiers & wanted:
        return _BY_IDENTIFIER
    if targets & {_stem(scan.path.name) for scan in scans}:
        return _BY_INTENDED_FOR
    if targets:
        raise _Unusable(f"its IntendedFor names only {listing(sorted(targets), 3)}")
    if wanted:
        raise _Unusable(f"the series' B0FieldSource asks for {listing(sorted(wanted))}")
    if others := sorted({name for scan in files for name in scan.corrects}):
        raise _Unusable(f"by B0FieldSource it belongs to {listing(others, 3)}")
    if any(has_other_shim(scan, scans[anchor_of(scans)]) for scan in files):
        raise _Unusable(
            "its ShimSetting differs from that of the series, and neither IntendedFor nor "
            "B0FieldSource links it to them"
        )
    return _UNPAIRED


def _echo_time(scan: Scan, key: str, notes: list[Note]) -> float:
    time_s = seconds(scan.sidecar, key, scan.path, 1, notes)
    if time_s is None:
        raise _Unusable(f"the sidecar of {scan.path.name} has no {key}")
    return float(time_s[0])


def _measured_map(files: dict[str, Scan], notes: list[Note]) -> FieldMap:
    magnitude = next(
        (files[s] for s in ("magnitude1", "magnitude", "magnitude2") if s in files), None
    )
    if scan := files.get("fieldmap"):
        units = scan.sidecar.get("Units")
        if str(units).lower() not in _HZ_PER_UNIT:
            raise _Unusable(f"Units in its sidecar is {units!r:.30}, not Hz, rad/s or T")
        return FieldMap("fieldmap", (scan,), magnitude, _HZ_PER_UNIT[str(units).lower()])
    if scan := files.get("phasediff"):
        first_s, second_s = (_echo_time(scan, f"EchoTime{echo}", notes) for echo in (1, 2))
        found, keys = (
            FieldMap("phasediff", (scan,), magnitude, second_s - first_s),
            "EchoTime1 and EchoTime2",
        )
    elif "phase1" in files and "phase2" in files:
        phases = (files["phase1"], files["phase2"])
        if not phases[0].grid.matches(phases[1].grid):
            raise _Unusable("its two phase images lie on different grids")
        first_s, second_s = (_echo_time(phase, "EchoTime", notes) for phase in phases)
        found, keys = (
            FieldMap("two-phase", phases, magnitude, second_s - first_s),
            "two EchoTime values",
        )
    else:
        raise _Unusable("it lacks a phasediff, both phase1 and phase2, or a fieldmap image")
    if abs(found.scale) < 1e-5:
        raise _Unusable(f"its {keys} are equal")
    return found


def _reverse_polarity(scan: Scan, anchor: DiffusionScan, notes: list[Note]) -> FieldMap:
    readout = read_readout(scan, notes)
    if readout.phase_sign is None:
        raise _Unusable("its sidecar has no PhaseEncodingDirection")
    if readout.direction @ read_readout(anchor, notes).direction > SAME_DIRECTION:
        raise _Unusable(f"its PhaseEncodingDirection is that of {anchor.path.name}")
    for one in (scan, anchor):
        if isinstance(one, DiffusionScan) and not one.gradients.is_b0.any():
            raise _Unusable(f"{one.path.name} has no b=0 volume")
    return FieldMap("reverse-polarity", (scan,))


def _describe(
    files: dict[str, Scan], scans: Sequence[DiffusionScan], notes: list[Note]
) -> FieldMap:
    for scan in scans:
        readout = read_readout(scan, notes)
        if readout.phase_sign is None:
            only = "only PhaseEncodingAxis and " if readout.phase_axis is not None else ""
            raise _Unusable(f"{scan.path.name} has {only}no PhaseEncodingDirection")
        if readout.time_s is None and "epi" not in files:
            raise _Unusable(f"{scan.path.name} has no TotalReadoutTime or EffectiveEchoSpacing")
    if "epi" in files:
        return _reverse_polarity(files["epi"], scans[anchor_of(scans)], notes)
    return _measured_map(files, notes)


def _note_missing(scans: Sequence[Scan], fieldmaps: Sequence[Scan], notes: list[Note]) -> None:
    known = _values("B0FieldIdentifier", (*scans, *fieldmaps))
    for scan in scans:
        for missing in sorted(_values("B0FieldSource", [scan]) - known):
            text = (
                f"B0FieldSource of {scan.path.name} names {missing}, which no file has as its "
                "B0FieldIdentifier among the field maps, diffusion series and their sbrefs."
            )
            notes.append(Note("warning", text, code="field-map-missing"))


def _note_mismatches(best: FieldMap, scans: Sequence[DiffusionScan], notes: list[Note]) -> None:
    """Warn of series that have another shim than the field map, or that name another map."""
    anchor = scans[anchor_of(scans)]
    for scan in dict.fromkeys([*best.scans[:1], *scans]):
        if has_other_shim(scan, anchor):
            text = (
                f"ShimSetting of {scan.path.name} is not that of {anchor.path.name}. Their B0 "
                "fields differ, but a single field map is applied to the whole acquisition, so "
                "some distortion remains."
            )
            notes.append(Note("warning", text, code="field-map-mismatch"))
    identifiers = _values("B0FieldIdentifier", best.scans)
    # Each polarity of a pair may name the other one alone.
    partners = _values("B0FieldIdentifier", scans)
    for scan in scans if identifiers & _values("B0FieldSource", scans) else ():
        if (wanted := _values("B0FieldSource", [scan])) and not wanted & (identifiers | partners):
            text = (
                f"B0FieldSource of {scan.path.name} asks for {listing(sorted(wanted))}, but all "
                f"merged series are corrected with a single field map, from {best.name}. Use "
                "--bids-filter-file to process the series separately."
            )
            notes.append(Note("warning", text, code="field-map-mismatch"))


def choose_field_map(
    scans: Sequence[DiffusionScan], fieldmaps: Sequence[Scan], notes: list[Note]
) -> FieldMap | None:
    """The best usable field map. ``notes`` gets its pairing, and why each other is not used.

    B0FieldSource comes first, then a reverse polarity among the series themselves, then
    IntendedFor, then an unpaired map. Ties go to the map that the anchor series names, then to one
    with the same shim, then to reverse polarity, then to the first by name.
    """
    anchor = scans[anchor_of(scans)]
    direction = read_readout(anchor, notes).direction
    own: list[dict[str, Scan]] = [
        {"epi": scan}
        for scan in scans
        if (other := read_readout(scan, notes).direction).any()
        and other @ direction <= SAME_DIRECTION
    ]
    usable, unusable = [], []
    for files in [*own, *_file_sets(fieldmaps)]:
        members = list(files.values())
        try:
            pairing = _OWN_POLARITIES if files in own else _pairing(members, scans)
            found = _describe(files, scans, notes)
        except _Unusable as reason:
            name = max(members, key=lambda scan: scan.suffix.startswith(("p", "f"))).path.name
            unusable.append(f"{name} was not used for distortion correction: {reason}.")
            continue
        is_anchors = _values("B0FieldIdentifier", members) & _values("B0FieldSource", [anchor])
        is_reshimmed = any(has_other_shim(scan, anchor) for scan in members)
        opposition = read_readout(files["epi"], []).direction @ direction if "epi" in files else 1
        usable.append((pairing, not is_anchors, is_reshimmed, round(float(opposition), 1), found))
    notes += [
        Note("skipped" if usable else "warning", text, code="field-map-unusable")
        for text in unusable
    ]
    _note_missing(scans, fieldmaps, notes)
    if not usable:
        return None
    (pairing, *_, best), *others = sorted(usable, key=lambda candidate: candidate[:-1])
    text = (
        f"The distortion of {anchor.path.name} is estimated from {best.name}, {_PAIRINGS[pairing]}."
    )
    notes.append(Note("assumed" if pairing == _UNPAIRED else "info", text))
    notes += [
        Note(
            "skipped",
            f"Distortion correction did not use {other.name}, because it preferred {best.name}.",
        )
        for other_pairing, *_, other in others
        if other_pairing != _OWN_POLARITIES
    ]
    _note_mismatches(best, scans, notes)
    spares = [other for *_, other in others if other.kind != "reverse-polarity"]
    return replace(best, spare=spares[0]) if spares and best.kind == "reverse-polarity" else best
