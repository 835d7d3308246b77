"""Look-up tables for the mean and SD of Rician magnitudes, and for the inverse of the mean."""

from __future__ import annotations

import numpy as np

from hippo_bids.core.image import Array
from hippo_bids.imaging.rician import mean_magnitude

TABLE_STEP = 1 / 64
_GRID = np.arange(0, 16, TABLE_STEP)
_MEANS = mean_magnitude(_GRID)
FLOOR = float(_MEANS[0])
# mean² − signal² in units of σ², which falls smoothly from π/2 to 1, by signal and by mean.
EXCESS = _MEANS**2 - _GRID**2
_EXCESS_BY_MEAN = np.interp(FLOOR + _GRID, _MEANS, EXCESS)


def _look_up(table: Array, values: Array) -> Array:
    position = np.clip(values / TABLE_STEP, 0, len(table) - 1)
    below = position.astype(np.intp)
    return table[below] + (position - below) * np.diff(table, append=table[-1])[below]


def rician_mean(snr: Array) -> Array:
    """The expected magnitude of a signal, both in units of the Gaussian noise's SD."""
    return np.sqrt(snr**2 + _look_up(EXCESS, snr))


def rician_sd(snr: Array) -> Array:
    return np.sqrt(2 - _look_up(EXCESS, snr))


def signal_of_mean(mean: Array) -> Array:
    """The inverse of :func:`rician_mean`; zero at and below the floor."""
    mean = np.maximum(mean, FLOOR)
    return np.sqrt(np.maximum(mean**2 - _look_up(_EXCESS_BY_MEAN, mean - FLOOR), 0))
