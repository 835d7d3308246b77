"""T2 from a multi-echo spin echo, and bringing diffusion shells to one echo time."""

from __future__ import annotations

import numpy as np

from hippo_bids.core.gradients import GradientTable, echo_time_groups
from hippo_bids.core.image import Array
from hippo_bids.microstructure.model import ParameterMap, named_maps

_GAUSS_NEWTON_STEPS = 12
# A T2 of this many times the span of the echoes cannot be distinguished from no decay at all.
_LONGEST_T2_IN_SPANS = 100.0
# Beyond this the later echo holds no tissue signal, and the factor would only amplify noise.
_LARGEST_FACTOR = 100.0


def fit_t2(signals: Array, echo_times_s: Array) -> dict[str, ParameterMap]:
    """Fit S = S0 · exp(−TE / T2) by least squares, starting from a weighted log-linear fit.

    Parameters
    ----------
    signals
        Spin-echo magnitudes of shape (..., echoes), in any unit.
    echo_times_s
        The echo times in seconds, shape (echoes,), of which at least two differ.

    Returns
    -------
    dict of str to ParameterMap
        ``t2`` in seconds and ``residual``, the RMS residual over S0, each of shape (...). Voxels
        whose signal does not decay are NaN.

    References
    ----------
    Beaujoin et al. 2018, Brain Struct Funct.
    """
    signals, times = np.asarray(signals, float), np.asarray(echo_times_s, float)
    if signals.shape[-1:] != times.shape or not np.ptp(times) > 0:
        raise ValueError("T2 needs one echo time for each volume, and two different ones")
    delays = times - times.min()

    def slope_of(weights: Array, values: Array) -> Array:
        centred = delays - (weights @ delays / weights.sum(axis=-1))[..., None]
        return np.sum(weights * centred * values, axis=-1) / np.sum(weights * centred**2, axis=-1)

    def best_curve(rate: Array) -> Array:
        decay = np.exp(-rate[..., None] * delays)
        return decay * (np.sum(decay * signals, axis=-1) / np.sum(decay**2, axis=-1))[..., None]

    with np.errstate(all="ignore"):
        positive = np.maximum(signals, 0)
        rate = -slope_of(positive**2, np.log(np.where(signals > 0, signals, 1)))
        for _ in range(_GAUSS_NEWTON_STEPS):
            fitted = best_curve(rate)
            rate = rate - slope_of(fitted**2, signals / fitted - 1)
        fitted = best_curve(rate)
        s0 = fitted[..., times.argmin()] * np.exp(rate * times.min())
        residual = np.sqrt(np.mean((signals - fitted) ** 2, axis=-1)) / s0
        is_valid = (rate * delays.max() > 1 / _LONGEST_T2_IN_SPANS) & (s0 > 0) & np.isfinite(s0)
        values = {"t2": 1 / rate, "residual": residual}
    maps = named_maps(
        {name: np.where(is_valid, item, np.nan) for name, item in values.items()},
        {"t2": ("s", "Transverse relaxation time")},
    )
    about = "Root mean square of measured minus fitted signal, divided by the fitted signal at TE=0"
    return maps | {"residual": ParameterMap(maps["residual"].values, "1", about, is_metric=False)}


def each_echo_time_has_b0(gradients: GradientTable) -> bool:
    return all(gradients.is_b0[volumes].any() for volumes in echo_time_groups(gradients))


def echo_time_factors(signals: Array, gradients: GradientTable, t2_s: Array | None = None) -> Array:
    """The factors that rescale diffusion signals to the shortest of their echo times.

    Parameters
    ----------
    signals
        Shape (voxels, volumes), in any unit.
    gradients
        The acquisition, with the echo time of each volume.
    t2_s
        T2 in seconds, shape (voxels,). With it, the factor is exp((TE − TE_min) / T2), times one
        gain that brings the median ratio of any b=0 images to 1. Without it, the factor is each
        voxel's own ratio of b=0 signals, so every echo time needs a b=0 volume.

    Returns
    -------
    Array
        Dimensionless factors of shape (voxels, volumes), NaN where none can be found.

    References
    ----------
    Beaujoin et al. 2018, Brain Struct Funct.
    """
    if t2_s is None and not each_echo_time_has_b0(gradients):
        raise ValueError("without a T2 map, every echo time needs a b=0 volume")
    first, *later = echo_time_groups(gradients)
    factors = np.ones(signals.shape, np.float32)

    def mean_b0(volumes: Array) -> Array:
        b0 = signals[:, volumes[gradients.is_b0[volumes]]]
        return b0.sum(axis=1) / b0.shape[1]

    with np.errstate(all="ignore"):
        for volumes in later:
            factor = b0_ratio = mean_b0(first) / mean_b0(volumes)
            if t2_s is not None:
                delay = gradients.echo_time_s[volumes].mean() - gradients.echo_time_s[first].mean()
                factor = np.exp(delay / t2_s)
                factor[factor > _LARGEST_FACTOR] = np.nan
                gains = (b0_ratio / factor)[np.isfinite(b0_ratio / factor)]
                factor = factor * (np.median(gains) if gains.size else 1.0)
            factors[:, volumes] = np.where(factor > 0, factor, np.nan)[:, None]
    return factors
