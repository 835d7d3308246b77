"""Multi-echo spin-echo series: their echo times, and their voxels."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from hippo_bids.core.errors import InputError
from hippo_bids.core.image import Array, Image
from hippo_bids.core.notes import Note
from hippo_bids.io.bids.scans import is_magnitude
from hippo_bids.io.bids.sidecars import seconds
from hippo_bids.io.bids.visit import Scan
from hippo_bids.io.formats.images import read_image

_PROTOCOL_ENTITIES = ("acq", "ce", "rec")


@dataclass(frozen=True, eq=False)
class EchoSeries:
    """``acq`` labels the outputs, and is None for a visit's only series."""

    acq: str | None
    scans: tuple[Scan, ...]
    echo_times_s: Array

    def read(self, notes: list[Note]) -> Image:
        """All echoes in the order of ``echo_times_s``, in RAS order."""
        images = [
            read_image(scan.path, notes, range(scan.volume_count)).canonical()
            for scan in self.scans
        ]
        return images[0].with_data(np.concatenate([image.data for image in images], axis=3))


def _series(acq: str | None, scans: Sequence[Scan], notes: list[Note]) -> EchoSeries:
    times = []
    for scan in scans:
        values = seconds(scan.sidecar, "EchoTime", scan.path, scan.volume_count, notes)
        if values is None:
            raise InputError(scan.path, "its sidecar has no EchoTime", "Add it, in seconds")
        if not scan.grid.matches(scans[0].grid):
            cause = f"its voxel grid is not that of {scans[0].path.name}"
            raise InputError(scan.path, cause, "Give each series its own acq- or run- label")
        times.append(values)
    echo_times_s = np.concatenate(times)
    if np.ptp(echo_times_s) == 0:
        raise InputError(
            scans[0].path,
            "a T2 map needs two or more echo times, and this series has one",
            "Add the other echoes, each with its own echo- label and EchoTime",
        )
    return EchoSeries(acq, tuple(scans), echo_times_s)


def echo_series(scans: Sequence[Scan]) -> tuple[list[EchoSeries], list[Note]]:
    """The first run of each protocol. A series that cannot be used becomes an error note."""
    protocols: dict[str, dict[str, list[Scan]]] = {}
    for scan in filter(is_magnitude, scans):
        label = "".join(scan.entities.get(key, "") for key in _PROTOCOL_ENTITIES)
        protocols.setdefault(label, {}).setdefault(scan.entities.get("run", ""), []).append(scan)
    found, notes = [], []
    for label, runs in sorted(protocols.items()):
        first, *others = sorted(runs, key=lambda run: (len(run), run))
        if others:
            text = f"T2 is mapped from the run of {runs[first][0].path.name} alone."
            notes.append(Note("skipped", f"{text} --bids-filter-file chooses another."))
        try:
            found.append(
                _series(label if label and len(protocols) > 1 else None, runs[first], notes)
            )
        except InputError as error:
            notes.append(Note("error", str(error)))
    return found, notes
