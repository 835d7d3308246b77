"""The effective transverse relaxation rate."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from hippo_bids.core.image import Array


def fit_r2star(magnitude: Array, echo_times_s: Sequence[float]) -> Array:
    """Fit the mono-exponential decay S = S0 · exp(−R2* · TE) in each voxel.

    The fit is a linear regression of ln S with weights S². With three or more echoes it is repeated
    with the fitted S² as weights, which do not depend on each echo's noise. Negative rates are
    kept, because clipping them would bias regional means.

    Parameters
    ----------
    magnitude
        Magnitudes of shape (..., echoes), in any unit.
    echo_times_s
        The time of each echo, in seconds.

    Returns
    -------
    Array
        R2* in 1/s, of shape (...). It is NaN where fewer than two echoes have signal.
    """
    if len(set(echo_times_s)) < 2 or len(echo_times_s) != magnitude.shape[-1]:
        raise ValueError("R2* needs two or more echoes, each with its own echo time")
    times = np.asarray(echo_times_s, np.float32) - np.float32(echo_times_s[0])
    measured = magnitude > 0
    with np.errstate(all="ignore"):
        relative = np.where(measured, magnitude, 0).astype(np.float32)
        relative /= relative.max(axis=-1, keepdims=True)
        logs = np.log(np.where(measured, relative, 1))

        def rate(weights: Array) -> Array:
            mean_time = (weights * times).sum(axis=-1) / weights.sum(axis=-1)
            centred = times - mean_time[..., None]
            return -(weights * centred * logs).sum(axis=-1) / (weights * centred**2).sum(axis=-1)

        r2star = rate(relative**2)
        if len(times) > 2:
            r2star = rate(measured * np.exp(np.clip(-2 * r2star[..., None] * times, -12, 0)))
    return np.where(measured.sum(axis=-1) >= 2, r2star, np.nan).astype(np.float32)
