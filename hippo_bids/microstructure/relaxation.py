"""T2 from a multi-echo spin echo, and bringing diffusion shells to one echo time."""

from __future__ import annotations

import numpy as np

from hippo_bids.core.gradients import GradientTable, echo_time_groups
from hippo_bids.core.image import Array
from hippo_bids.microstructure.model import ParameterMap, named_maps

_GAUSS_NEWTON_STEPS = 12
# A T2 of this many times the span of the echoes cannot be told from no decay at all.
_LONGEST_T2_IN_SPANS = 100.0
# Beyond this the later echo holds no tissue signal, and the factor would only amplify noise.
_LARGEST_FACTOR = 100.0


def fit_t2(signals: Array, echo_times_s: Array) -> dict[str, ParameterMap]:
    """Fit S = S0 · exp(−TE / T2) to signals (..., echoes): ``t2`` in seconds, and ``residual``.

    Least squares on the signal itself, started from the weighted log-linear fit (Beaujoin et al.
    2018). Voxels that do not decay are NaN.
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
    about = "Root mean square of measured minus fitted signal, over the fitted signal at TE=0"
    return maps | {"residual": ParameterMap(maps["residual"].values, "1", about, is_metric=False)}


def each_echo_time_has_b0(gradients: GradientTable) -> bool:
    return all(gradients.is_b0[volumes].any() for volumes in echo_time_groups(gradients))


def echo_time_factors(signals: Array, gradients: GradientTable, t2_s: Array | None = None) -> Array:
    """What signals (voxels, volumes) must be multiplied by to stand at the shortest echo time.

    With ``t2_s`` it is exp((TE − TE_min) / T2) (Beaujoin et al. 2018), times the one gain that
    brings the median ratio of the b=0 images to 1, where there are any. Without, it is each voxel's
    own ratio of b=0 signals, which every echo time must then have.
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
