"""How an echo-planar scan was read out: its phase encoding, readout time and slices."""

from __future__ import annotations

import re
from dataclasses import dataclass

import numpy as np

from hippo_bids.core.errors import InputError
from hippo_bids.core.image import Array
from hippo_bids.core.notes import Note
from hippo_bids.io.bids.sidecars import number, seconds
from hippo_bids.io.bids.visit import Scan

_AXES = {"i": 0, "j": 1, "k": 2}
_PLAUSIBLE_READOUT_S = (0.001, 0.5)
_LONGEST_ECHO_SPACING_S = 0.01
_SAME_SHIM_SHARE = 1e-3


@dataclass(frozen=True, eq=False)
class Readout:
    """Axes are those of the stored image. None means that the sidecar has no value."""

    phase_axis: int | None
    phase_sign: int | None
    time_s: float | None
    slice_axis: int
    direction: Array
    """The world unit vector of phase encoding; zero unless both axis and sign are known."""
    slice_times_s: Array | None
    partial_fourier: float
    """The fraction of k-space that was acquired, if the rest is known to be filled with zeros."""
    interpolation_factor: float


def _axis(scan: Scan, key: str) -> tuple[int, int] | None:
    value = scan.sidecar.get(key)
    if value in (None, "", "n/a"):
        return None
    text = value.strip() if isinstance(value, str) else ""
    if text.removesuffix("-") not in _AXES:
        cause = f"{key} in its sidecar is {value!r:.40}"
        raise InputError(scan.path, cause, "Give one of i, j, k, i-, j- and k-")
    return _AXES[text[0]], -1 if text.endswith("-") else 1


def _readout_time(scan: Scan, phase_axis: int, notes: list[Note]) -> float | None:
    lines = number(scan.sidecar, "ReconMatrixPE", scan.path) or scan.grid.shape[phase_axis]
    found = {}
    for prefix in ("", "Estimated"):
        key = f"{prefix}TotalReadoutTime"
        if (total := seconds(scan.sidecar, key, scan.path, 1, notes)) is not None:
            found[key] = float(total[0])
        key = f"{prefix}EffectiveEchoSpacing"
        if (spacing := number(scan.sidecar, key, scan.path)) is not None:
            if spacing > _LONGEST_ECHO_SPACING_S:
                notes.append(
                    Note("assumed", f"{key} of {scan.path.name} was read as milliseconds.")
                )
                spacing /= 1000
            found[key] = spacing * (lines - 1)
        if found:
            break
    else:
        return None
    (key, time_s), *others = found.items()
    if not _PLAUSIBLE_READOUT_S[0] <= time_s <= _PLAUSIBLE_READOUT_S[1]:
        cause = f"{key} in its sidecar gives a readout of {time_s:.3g} s"
        raise InputError(scan.path, cause, "Give it in seconds; readouts last about 0.01 to 0.1 s")
    if prefix:
        notes.append(Note("assumed", f"The readout time of {scan.path.name} is from {key}."))
    for other_key, other_s in others:
        if abs(other_s / time_s - 1) > 0.1:
            text = (
                f"{key} of {scan.path.name} is {time_s:.4g} s, but its {other_key} gives "
                f"{other_s:.4g} s. The first was used: check both."
            )
            notes.append(Note("warning", text, code="readout-conflict"))
    return time_s


def _slice_axis(scan: Scan, phase_axis: int | None) -> int:
    """The slice axis, from the sidecar or the geometry. Reorienting a file may have moved it."""
    if stated := _axis(scan, "SliceEncodingDirection"):
        return stated[0]
    shape, voxel_mm = scan.grid.shape, scan.grid.voxel_size_mm
    timing = scan.sidecar.get("SliceTiming")
    slice_count = len(timing) if isinstance(timing, list) else None

    def likeness(axis: int) -> tuple[bool, bool, bool, int, float]:
        first, second = (other for other in range(3) if other != axis)
        return (
            shape[axis] == slice_count,
            abs(voxel_mm[first] / voxel_mm[second] - 1) < 0.02,
            shape[first] == shape[second],
            -shape[axis],
            abs(scan.grid.affine[2, axis]) / voxel_mm[axis],
        )

    return max((axis for axis in range(3) if axis != phase_axis), key=likeness)


def _positive(scan: Scan, key: str) -> float | None:
    """These keys only refine a correction, so a non-numeric value is ignored."""
    value = scan.sidecar.get(key)
    is_number = isinstance(value, int | float) and not isinstance(value, bool)
    return float(value) if is_number and value and 0 < value < 1e6 else None


def _slice_times(scan: Scan, slice_axis: int, notes: list[Note]) -> Array | None:
    """The times of the stored slices. With only a multiband factor, their order is assumed."""
    count, stated = scan.grid.shape[slice_axis], scan.sidecar.get("SliceTiming")
    if stated is not None:
        is_numbers = isinstance(stated, list) and all(type(t) in (int, float) for t in stated)
        if is_numbers and len(stated) == count and np.isfinite(stated).all() and np.ptp(stated):
            direction = _axis(scan, "SliceEncodingDirection")
            return np.array(stated, float)[:: direction[1] if direction else 1]
        text = f"SliceTiming of {scan.path.name} does not give the times of its {count} slices."
        notes.append(Note("assumed", f"{text} They are assumed to be interleaved."))
    bands = round(_positive(scan, "MultibandAccelerationFactor") or 1)
    if not 1 < bands < count or count % bands:
        return None
    within = np.arange(count) % (count // bands)
    return 0.01 * (within + count * (within % 2))


def _zero_filled_fraction(scan: Scan) -> float:
    """Siemens leaves the missing lines at zero. GE and Philips estimate them."""
    fraction, maker = _positive(scan, "PartialFourier") or 1.0, scan.sidecar.get("Manufacturer")
    is_estimated = str(maker).casefold().startswith(("ge", "philips"))
    return fraction if 0.5 < fraction < 0.93 and not is_estimated else 1.0


def _interpolation_factor(scan: Scan, slice_axis: int) -> float:
    """The smallest zero-filling factor that the sidecar's matrix sizes imply.

    A smaller acquisition matrix that partial Fourier explains does not count as interpolation.
    """
    sizes = [size for axis, size in enumerate(scan.grid.shape) if axis != slice_axis]
    if base := _positive(scan, "BaseResolution"):
        return 1.0 if base in sizes else max(1.0, max(sizes) / base)
    acquired, stored = _positive(scan, "AcquisitionMatrixPE"), _positive(scan, "ReconMatrixPE")
    if not acquired or not stored or stored not in sizes:
        return 1.0
    shares = [_positive(scan, "PartialFourier"), (_positive(scan, "PercentSampling") or 100) / 100]
    is_explained = any(share and abs(acquired / stored - share) < 0.03 for share in shares)
    return 1.0 if is_explained else max(1.0, stored / acquired)


def read_readout(scan: Scan, notes: list[Note]) -> Readout:
    stated, unsigned = _axis(scan, "PhaseEncodingDirection"), _axis(scan, "PhaseEncodingAxis")
    axis = stated[0] if stated else unsigned[0] if unsigned else None
    if stated and unsigned and stated[0] != unsigned[0]:
        text = (
            f"PhaseEncodingDirection and PhaseEncodingAxis of {scan.path.name} name different "
            "axes. The first was used: check it."
        )
        notes.append(Note("warning", text, code="readout-conflict"))
    direction = np.zeros(3)
    if stated:
        direction = stated[1] * scan.grid.affine[:3, axis] / scan.grid.voxel_size_mm[axis]
    slice_axis = _slice_axis(scan, axis)
    return Readout(
        axis,
        stated[1] if stated else None,
        None if axis is None else _readout_time(scan, axis, notes),
        slice_axis,
        direction,
        _slice_times(scan, slice_axis, notes),
        _zero_filled_fraction(scan),
        _interpolation_factor(scan, slice_axis),
    )


def has_other_shim(scan: Scan, other: Scan) -> bool:
    """Whether the shims differ. False unless both sidecars give equally many ShimSetting values."""
    try:
        ours, theirs = np.array([one.sidecar["ShimSetting"] for one in (scan, other)], float)
    except (KeyError, TypeError, ValueError):
        return False
    return bool((np.abs(ours - theirs) > _SAME_SHIM_SHARE * np.abs(theirs)).any())


def uses_partial_fourier(scan: Scan) -> bool:
    fraction = scan.sidecar.get("PartialFourier")
    if isinstance(fraction, int | float) and not isinstance(fraction, bool):
        return fraction < 0.99
    return str(scan.sidecar.get("PartialFourierEnabled")).upper() in ("YES", "TRUE")


def polarity_label(scan: Scan) -> str | None:
    """What the file's name says of the polarity, in ``dir`` or at an end of ``acq``."""
    found = re.search(r"^(AP|PA|LR|RL|ap$|pa$)|(AP|PA|LR|RL)$", scan.entities.get("acq", ""))
    return scan.entities.get("dir") or (found[0].upper() if found else None)
