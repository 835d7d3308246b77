"""Susceptibility-weighted images, and their adaptive combination over rising doses."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import fft

from hippo_bids.core.gradient_echo import GradientEcho
from hippo_bids.core.image import Array
from hippo_bids.vessels.filters import dilate, smooth

# 128² of the paper's 1024 × 832 matrix at 0.22 mm reaches 0.28 and 0.35 cycles/mm.
HOMODYNE_CUTOFF_PER_MM = 0.31
BLOOMING_MARGIN_MM = 1.1
_MASK_POWER = 4
_BLOOMING_RAD_PER_MM = 1.2
_BLOOMING_EXTENT_MM = 0.5


@dataclass(frozen=True, eq=False)
class SwiParts:
    """What one time point contributes. None of it wraps, so all of it may be interpolated."""

    magnitude: Array
    phase_mask: Array | None = None
    gradient_rad_per_mm: Array | None = None

    @property
    def swi(self) -> Array:
        return self.magnitude if self.phase_mask is None else self.magnitude * self.phase_mask


def _hann_filter(lines: Array, cutoff_per_voxel: float) -> Array:
    size = lines.shape[-1]
    padded = fft.next_fast_len(size + round(2 / cutoff_per_voxel))
    reach = np.minimum(np.abs(fft.fftfreq(padded)) / cutoff_per_voxel, 1)
    window = (np.cos(np.pi / 2 * reach) ** 2).astype(np.float32)
    return fft.ifft(fft.fft(lines, padded) * window)[..., :size]


def _low_pass(lines: Array, measured: Array, cutoff_per_voxel: float) -> Array:
    """Low-pass filter along the last axis, with a correction at the edge of the data.

    There the window is one-sided and returns the phase of a point further inside, which would
    appear as a dark line in the SWI. The local phase slope is used to extrapolate back.
    """
    weights = measured.astype(np.float32)
    position = np.arange(lines.shape[-1], dtype=np.float32)
    total = np.maximum(_hann_filter(weights, cutoff_per_voxel).real, 0.05)
    shift = np.where(measured, _hann_filter(weights * position, cutoff_per_voxel).real / total, 0)
    shift -= weights * position
    steps = np.zeros_like(lines)
    steps[..., 1:] = lines[..., 1:] * np.conj(lines[..., :-1])
    slope = np.angle(_hann_filter(steps, cutoff_per_voxel / 2))
    return _hann_filter(lines, cutoff_per_voxel) * np.exp(-1j * slope * shift)


def high_pass_phase(scan: GradientEcho, cutoff_per_mm: Array | float) -> Array:
    """The longest echo's phase after homodyne filtering in the slice plane (Haacke et al. 2004).

    The Hann window falls to zero at ``cutoff_per_mm`` cycles/mm, given as one value or one per
    axis.
    """
    signal = low_pass = scan.signal(-1)
    for axis, cutoff in enumerate(cutoff_per_mm * scan.grid.voxel_size_mm):
        if axis != scan.slice_axis:
            lines, measured = (np.moveaxis(values, axis, -1) for values in (low_pass, signal != 0))
            low_pass = np.moveaxis(_low_pass(lines, measured, float(cutoff)), -1, axis)
    return np.where(signal != 0, np.angle(signal * np.conj(low_pass)), 0)


def _phase_gradient(scan: GradientEcho, phase_rad: Array) -> Array:
    """The in-plane phase gradient in rad/mm, averaged to suppress single micro-vessels."""
    voxel_mm = scan.grid.voxel_size_mm
    phasor = smooth(np.exp(1j * phase_rad), 0.2, voxel_mm)
    squares = np.zeros(phasor.shape, np.float32)
    for axis in {0, 1, 2} - {scan.slice_axis}:
        along = np.moveaxis(phasor, axis, 0)
        half_squares = (np.angle(along[1:] * np.conj(along[:-1])) / voxel_mm[axis]) ** 2 / 2
        np.moveaxis(squares, axis, 0)[1:] += half_squares
        np.moveaxis(squares, axis, 0)[:-1] += half_squares
    return smooth(np.sqrt(squares), _BLOOMING_EXTENT_MM, voxel_mm)


def swi_parts(scan: GradientEcho, cutoff_per_mm: Array | float) -> SwiParts:
    """The longest echo, with the mask (1 − φ/π)⁴ of its paramagnetic high-pass phase φ > 0."""
    scan = scan.echoes_with_phase()
    magnitude = scan.magnitude[..., -1]
    if scan.phase_rad is None:
        return SwiParts(magnitude)
    phase = high_pass_phase(scan, cutoff_per_mm)
    mask = (1 - np.maximum(phase, 0) / np.float32(np.pi)) ** _MASK_POWER
    return SwiParts(magnitude, mask, _phase_gradient(scan, phase) if scan.has_contrast else None)


def combine_adaptively(
    before: Array | None, doses: Sequence[SwiParts], voxel_mm: Array, margin_mm: float
) -> Array:
    """The phase-gradient adaptive combination (PGAC) of aligned scans of equal gain.

    It starts from the last dose's SWI; with three doses or more, from the mean magnitude of the
    last two times the last phase mask. Within ``margin_mm`` of a strong phase gradient it uses the
    preceding dose instead, and so on down to the SWI from ``before`` contrast (Buch et al. 2022).
    """
    start = len(doses) - (2 if len(doses) >= 3 else 1)
    magnitude = np.mean([dose.magnitude for dose in doses[start:]], axis=0)
    combined = SwiParts(magnitude, doses[-1].phase_mask).swi
    blooming = np.ones(combined.shape, bool)
    for index in range(start, -1, -1):
        gradient = doses[index].gradient_rad_per_mm
        earlier = doses[index - 1].swi if index else before
        if gradient is None or earlier is None:
            break
        blooming &= dilate(gradient > _BLOOMING_RAD_PER_MM, margin_mm, voxel_mm)
        # A hard seam would itself look like a vessel's edge.
        share = smooth(blooming.astype(np.float32), 0.25, voxel_mm)
        combined = combined + share * (earlier - combined)
    return combined
