"""The mean of a magnitude under Gaussian noise in both channels."""

from __future__ import annotations

import numpy as np
from scipy.special import i0e, i1e

from hippo_bids.core.image import Array


def mean_magnitude(snr: Array) -> Array:
    """√(π/2) · L½(−snr² / 2); the signal and the result are in units of the noise's SD."""
    quarter = snr**2 / 4
    return np.sqrt(np.pi / 2) * ((1 + 2 * quarter) * i0e(quarter) + 2 * quarter * i1e(quarter))
