"""Diffusion protocols for simulations."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
from scipy.spatial.transform import Rotation

from hippo_bids.core.gradients import GradientTable
from hippo_bids.core.image import Array


def spread_directions(count: int) -> Array:
    """Spread directions nearly evenly over a hemisphere, along a Fibonacci spiral.

    Parameters
    ----------
    count
        The number of directions.

    Returns
    -------
    Array
        Unit vectors, shape (count, 3).
    """
    height = (np.arange(count) + 0.5) / count
    azimuth = np.arange(count) * np.pi * (3 - np.sqrt(5))
    radius = np.sqrt(1 - height**2)
    return np.column_stack([radius * np.cos(azimuth), radius * np.sin(azimuth), height])


def multi_shell(
    directions_by_bval: Mapping[float, int], b0_count: int = 1, **columns: float
) -> GradientTable:
    """Make a multi-shell protocol.

    Parameters
    ----------
    directions_by_bval
        The number of directions at each b-value (s/mm²), in the order of acquisition.
    b0_count
        The number of b=0 volumes. One comes first, and the others are spread among the shells.
    **columns
        Further arguments of :meth:`GradientTable.create`, such as ``echo_time_s``.

    Returns
    -------
    GradientTable
        One row for each volume.
    """
    bvals = np.repeat(list(directions_by_bval), list(directions_by_bval.values()))
    directions = np.concatenate(
        [
            Rotation.from_rotvec([0.7 * shell, 0.4 * shell, 0]).apply(spread_directions(count))
            for shell, count in enumerate(directions_by_bval.values())
        ]
    )
    places = np.linspace(0, len(bvals), b0_count, endpoint=False).astype(int)
    return GradientTable.create(
        np.insert(bvals, places, 0), np.insert(directions, places, 0, axis=0), **columns
    )


def reference_protocol() -> GradientTable:
    """The protocol of Ma et al. 2025 (Aging Cell).

    Returns
    -------
    GradientTable
        416 volumes: 32 at b=0 and eight shells from 50 to 6000 s/mm², with δ = 8 ms and Δ = 19 ms.
    """
    shells = {50.0: 32, 350: 32, 800: 32, 1500: 32, 2400: 64, 3450: 64, 4750: 64, 6000: 64}
    return multi_shell(shells, b0_count=32, big_delta_s=0.019, small_delta_s=0.008)
