"""A linear fit of phase against echo time, on a copy of the scan with voxels of about 1 mm."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from hippo_bids.core.gradient_echo import GradientEcho
from hippo_bids.core.image import Array
from hippo_bids.imaging.filters import robust_sd
from hippo_bids.imaging.phase import unwrap
from hippo_bids.vessels.filters import local_mean

_COARSE_MM = 1.0
_LAGS = (1, 4)
_MIN_RELATIVE_SIGNAL = 0.2


@dataclass(frozen=True)
class EchoResidual:
    """The residual of one echo's phase from the earlier echoes' prediction, less a linear ramp.

    All values are robust SDs over the tissue. ``misfit_rad`` is that of the locally averaged
    residual, ``predicted_rad`` that of the predicted phase without its ramp, and ``noise_rad`` that
    of the noise in one voxel.
    """

    echo: int
    misfit_rad: float
    predicted_rad: float
    noise_rad: float


@dataclass(frozen=True, eq=False)
class EchoLine:
    """The linear phase model that the first two echoes define. Ramps are along the voxel axes.

    ``field_rad_per_mm_s`` (3,) is the linear gradient of the fitted field. ``ramps_rad_per_mm``
    (echo, 3) is the part of each echo's phase ramp that this field does not explain.
    """

    ramps_rad_per_mm: Array
    field_rad_per_mm_s: Array
    residuals: list[EchoResidual]


def mean_step_rad(signal: Array, axis: int, lag: int = 1) -> float:
    """The mean phase difference between voxels ``lag`` apart in a complex image."""
    lines = np.moveaxis(signal, axis, 0)
    return float(np.angle(np.sum(lines[lag:] * np.conj(lines[:-lag]))))


def ramp_rad(slope_rad_per_mm: Array, shape: Sequence[int], voxel_mm: Array) -> Array:
    """A linear phase that is zero in the middle of the image."""
    x, y, z = np.ix_(*(np.arange(size, dtype=np.float32) - size // 2 for size in shape))
    steps = (slope_rad_per_mm * voxel_mm).astype(np.float32)
    return steps[0] * x + steps[1] * y + steps[2] * z


def _without_ramp(signal: Array, voxel_mm: Array) -> tuple[Array, Array]:
    """Remove the linear phase ramp; return the signal and the ramp's slope.

    A short lag gives an estimate that does not wrap, and a long lag then refines it.
    """
    slope = np.zeros(3)
    for lag in _LAGS:
        more = np.array([mean_step_rad(signal, axis, lag) for axis in range(3)]) / (lag * voxel_mm)
        signal = signal * np.exp(-1j * ramp_rad(more, signal.shape, voxel_mm))
        slope += more
    return signal, slope


def _plane(phase_rad: Array, tissue: Array, voxel_mm: Array) -> tuple[Array, Array]:
    """The slope of the least-squares plane, and its residuals in the tissue."""
    design = np.column_stack([np.argwhere(tissue) * voxel_mm, np.ones(np.count_nonzero(tissue))])
    fit = np.linalg.lstsq(design, phase_rad[tissue], rcond=None)[0]
    return fit[:3], phase_rad[tissue] - design @ fit


def fit_echo_line(scan: GradientEcho, times_s: Sequence[float], tissue: Array) -> EchoLine:
    """Fit the phase of a scan with two or more echoes, all of which have phase."""
    factors = np.maximum(1, np.rint(_COARSE_MM / scan.grid.voxel_size_mm)).astype(int)
    thinned = tuple(slice(None, None, factor) for factor in factors)
    voxel_mm = scan.grid.voxel_size_mm * factors
    # Only the largest component is used, since each would be unwrapped with its own offset of 2πn.
    islands, _ = ndimage.label(tissue[thinned])
    tissue = islands == np.bincount(islands[islands > 0], minlength=2)[1:].argmax() + 1
    if not tissue.any():
        return EchoLine(np.zeros((len(times_s), 3)), np.zeros(3), [])
    first, second, *later = (
        ndimage.uniform_filter(scan.signal(echo), factors)[thinned] * tissue
        for echo in range(len(times_s))
    )
    rad_per_s = unwrap(np.angle(second * np.conj(first)), tissue) / (times_s[1] - times_s[0])
    field_slope = _plane(rad_per_s, tissue, voxel_mm)[0]
    offset = _without_ramp(first * np.exp(-1j * times_s[0] * rad_per_s), voxel_mm)[1]
    ramps, residuals = np.tile(offset, (len(times_s), 1)), []
    levels = np.median(scan.magnitude[thinned][tissue], axis=0)
    for echo, signal in enumerate(later, start=2):
        elapsed_s = times_s[echo] - times_s[0]
        left = signal * np.conj(first) * np.exp(-1j * elapsed_s * rad_per_s)
        left, slope = _without_ramp(left, voxel_mm)
        ramps[echo] += slope
        left *= np.exp(-1j * np.angle(left.sum()))
        if levels[echo] > _MIN_RELATIVE_SIGNAL * levels[0]:
            smoothed = local_mean(left, tissue, 0.0, voxel_mm)
            residual = EchoResidual(
                echo,
                robust_sd(np.angle(smoothed[tissue])),
                robust_sd(_plane(elapsed_s * rad_per_s, tissue, voxel_mm)[1]),
                robust_sd(np.angle(left * np.conj(smoothed))[tissue]),
            )
            residuals.append(residual)
            rad_per_s = rad_per_s + np.angle(left) / elapsed_s
    return EchoLine(ramps, field_slope, residuals)
