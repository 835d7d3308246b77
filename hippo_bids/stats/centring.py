"""Centring measures that have missing values."""

from __future__ import annotations

import numpy as np

from hippo_bids.core.image import Array


def centre_known(values: Array) -> tuple[Array, Array, Array]:
    """Centre each column on the mean of its known values.

    Returns the centred values with zeros where missing, the mask of known values, and the means.
    """
    centred = values.astype(float, order="C")
    known = np.isfinite(centred)
    gaps = np.flatnonzero(~known.all(axis=1))
    centred[gaps] = np.where(known[gaps], centred[gaps], 0)
    means = centred.sum(axis=0) / np.maximum(len(known) - (~known[gaps]).sum(axis=0), 1)
    centred -= means
    centred[gaps] *= known[gaps]
    return centred, known, means
