"""MR phase: from any stored scale to radians, and unwrapping in space."""

from __future__ import annotations

import threading
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from hippo_bids.core.errors import InputError
from hippo_bids.core.image import Array

_TURN = 2 * np.pi
_FEWEST_WRAPS = 10
_SMALLEST_RADIAN_SPAN = 0.05
# The unwrapper may draw from a generator that all threads share; results must repeat.
_SHARED_GENERATOR = threading.Lock()


@dataclass(frozen=True)
class PhaseScale:
    """The stored value of zero phase, and the stored size of a full turn."""

    zero: float = 0.0
    turn: float = _TURN

    @property
    def is_radians(self) -> bool:
        return self == PhaseScale()

    def to_radians(self, stored: Array) -> Array:
        return ((stored - self.zero) * (_TURN / self.turn)).astype(np.float32)


def _wraps_round(phases: Sequence[Array], low: float, high: float) -> bool:
    """Whether the values fill their range and jump from one end of it to the other."""
    counts = sum(np.histogram(phase[np.isfinite(phase)], 16, (low, high))[0] for phase in phases)
    jumps = sum(
        np.count_nonzero(np.abs(np.diff(phase.astype(np.float32), axis=axis)) > 0.9 * (high - low))
        for phase in phases
        for axis in range(min(phase.ndim, 3))
    )
    return bool(np.all(counts) and jumps >= _FEWEST_WRAPS)


def find_phase_scale(
    phases: Sequence[Array], source: Path | str, units: str | None = None
) -> PhaseScale:
    """The scale that these images share, such as the echoes of one scan.

    Phase that wraps spans exactly one turn, whatever its ``units`` (the sidecar's) claim. Phase
    that does not wrap must be in radians or in one of the 12-bit codes, 0…4095 or −4096…4094.
    """
    finite = [values for phase in phases if (values := phase[np.isfinite(phase)]).size]
    low = min((float(values.min()) for values in finite), default=0.0)
    high = max((float(values.max()) for values in finite), default=0.0)
    span, largest = high - low, max(-low, high)
    if span == 0:
        if low == 0 and finite:
            return PhaseScale()
        raise InputError(source, "the phase has one value only", "Convert the series again")
    whole_numbers = largest > 64 and all(np.all(values == np.rint(values)) for values in finite)
    if abs(span / _TURN - 1) < 0.01:
        return PhaseScale()
    if _wraps_round(phases, low, high):
        nearest_code = 2.0 ** round(float(np.log2(span)))
        if whole_numbers and abs(span / nearest_code - 1) < 0.01:
            return PhaseScale(nearest_code / 2 if low >= 0 else 0.0, nearest_code)
        return PhaseScale((low + high) / 2, span)
    if whole_numbers and largest <= 4096:
        return PhaseScale(2048.0, 4096.0) if low >= 0 else PhaseScale(0.0, 8192.0)
    if units == "rad" or (largest <= 1.01 * _TURN and span > _SMALLEST_RADIAN_SPAN):
        return PhaseScale()
    raise InputError(
        source,
        f"the phase spans {low:.4g} to {high:.4g} without wrapping, so its scale is unknown",
        'Store it in radians, with "Units": "rad" in its sidecar',
    )


def find_echo_scales(
    phases: Sequence[Array], source: Path | str, units: str | None = None
) -> list[PhaseScale]:
    """The shared scale for each finite image, unless one wraps round within a far smaller range."""
    shared = find_phase_scale(phases, source, units)
    return [
        find_phase_scale([phase], source)
        if 0 < np.ptp(phase) < shared.turn / 10 and _wraps_round([phase], phase.min(), phase.max())
        else shared
        for phase in phases
    ]


def to_radians(phase: Array, source: Path | str, units: str | None = None) -> Array:
    """One image's phase in radians (float32); see :func:`find_phase_scale`."""
    return find_phase_scale([phase], source, units).to_radians(phase)


def wrap(phase_rad: Array) -> Array:
    """The same angles in −π to π."""
    return phase_rad - _TURN * np.rint(phase_rad / _TURN)


def unwrap(phase_rad: Array, mask: Array | None = None) -> Array:
    """Add whole turns so that a 3D phase is continuous; zero outside ``mask``.

    Best-path unwrapping (Abdul-Rahman et al. 2007, Applied Optics). The data cannot tell the
    overall number of turns, so the median of each connected part is brought within ±π.
    """
    from scipy import ndimage
    from skimage.restoration import unwrap_phase

    known = np.isfinite(phase_rad) if mask is None else np.isfinite(phase_rad) & mask.astype(bool)
    wrapped = wrap(np.where(known, phase_rad, 0.0).astype(np.float64))
    # The library leaves the outermost voxels' reliability to chance, so those are padding.
    padded = np.ma.masked_array(np.pad(wrapped, 1, mode="edge"), ~np.pad(known, 1, mode="edge"))
    with _SHARED_GENERATOR:
        unwrapped = np.ma.filled(unwrap_phase(padded, rng=0), 0.0)[1:-1, 1:-1, 1:-1]
    parts, count = ndimage.label(known)
    if count:
        medians = ndimage.median(unwrapped[known], parts[known], np.arange(1, count + 1))
        unwrapped[known] -= _TURN * np.rint(np.asarray(medians) / _TURN)[parts[known] - 1]
    return unwrapped.astype(np.float32)
