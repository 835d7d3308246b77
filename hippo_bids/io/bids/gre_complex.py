"""The part of the complex signal in each file, and magnitude and phase from real and imaginary."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from hippo_bids.core.errors import InputError
from hippo_bids.core.image import Image
from hippo_bids.core.notes import Note
from hippo_bids.io.bids.gre_echoes import warn
from hippo_bids.io.bids.visit import Scan
from hippo_bids.io.formats.images import read_slabs

_MAGNITUDES = {"M", "MAGNITUDE"}
_OTHER_PARTS = {"P", "PHASE", "REAL", "IMAGINARY"}
_PROJECTIONS = {"MNIP", "MIN IP"}


@dataclass(frozen=True, eq=False)
class ComputedPart(Scan):
    """The magnitude, or the phase in radians, of two files; ``part`` in the entities says which."""

    real: Path
    imaginary: Path


def _computed_parts(parts: dict[str, Scan], notes: list[Note]) -> list[Scan]:
    real, imaginary = parts["real"], parts["imag"]
    if real.volume_count != imaginary.volume_count or not real.grid.matches(imaginary.grid):
        cause = f"its size or position is not that of {real.path.name}"
        warn(notes, imaginary, cause, "neither is used", "Pair each echo's two parts")
        return []
    return [
        ComputedPart(
            **vars(replace(named, entities={**named.entities, "part": part})),
            real=real.path,
            imaginary=imaginary.path,
        )
        for part, named in (("mag", real), ("phase", imaginary))
        if part not in parts
    ]


def _matches_image_type(scan: Scan, notes: list[Note]) -> bool:
    """False for an image that is named as a magnitude but has another ImageType."""
    stated = scan.sidecar.get("ImageType")
    words = {str(word).upper() for word in stated} if isinstance(stated, list) else set()
    kinds = words & _PROJECTIONS or (set() if words & _MAGNITUDES else words & _OTHER_PARTS)
    if kinds and scan.entities.get("part", "mag") == "mag":
        cause = f"it is named as a magnitude, but its ImageType has {max(kinds, key=len)}"
        remedy = "Name it part-phase, part-real or part-imag if it is one, or correct the sidecar"
        warn(notes, scan, cause, "it is not used", remedy)
        return False
    return True


def with_polar_parts(scans: Sequence[Scan], notes: list[Note]) -> tuple[Scan, ...]:
    """The scans, with real and imaginary parts in place of a missing magnitude or phase."""
    scans = [scan for scan in scans if _matches_image_type(scan, notes)]
    images: dict[object, dict[str, Scan]] = defaultdict(dict)
    for scan in scans:
        shared = sorted(item for item in scan.entities.items() if item[0] != "part")
        images[(scan.suffix, *shared)][scan.entities.get("part", "mag")] = scan
    result = list(scans)
    for parts in images.values():
        if parts.keys() >= {"real", "imag"} and not parts.keys() >= {"mag", "phase"}:
            place = result.index(parts["real"])
            result[place : place + 1] = _computed_parts(parts, notes)
            result.remove(parts["imag"])
    if computed := {scan.entities["part"] for scan in result if isinstance(scan, ComputedPart)}:
        names = " and ".join(sorted(computed)).replace("mag", "magnitude")
        notes.append(
            Note("info", f"The gradient echo's part-real and part-imag images give its {names}.")
        )
    return tuple(result)


def files_of(scan: Scan) -> tuple[Path, ...]:
    return (scan.real, scan.imaginary) if isinstance(scan, ComputedPart) else (scan.path,)


def read_part(scan: Scan, volume: int = 0, notes: list[Note] | None = None) -> Iterator[Image]:
    """One volume of a stored or computed part, in the pieces of :func:`read_slabs`."""
    if not isinstance(scan, ComputedPart):
        yield from read_slabs(scan.path, volume, notes)
        return
    is_signed = False
    pieces = (read_slabs(path, volume, notes) for path in files_of(scan))
    for real, imaginary in zip(*pieces, strict=True):
        is_signed |= bool(min(real.data.min(), imaginary.data.min()) < 0)
        combine = np.hypot if scan.entities["part"] == "mag" else np.arctan2
        yield real.with_data(combine(imaginary.data, real.data))
    if not is_signed:
        raise InputError(
            scan.imaginary,
            f"neither it nor {scan.real.name} has a negative value, so they are stored with an "
            "offset, or are not the two parts of a complex image",
            "Convert them again, with the scanner's rescale slope and intercept",
        )
