"""Levenberg–Marquardt with bounds for NODDI, fitting the Rician mean of the model's signal."""

from __future__ import annotations

import numpy as np
from numba import njit

from hippo_bids.core.image import Array
from hippo_bids.microstructure.rician import EXCESS, TABLE_STEP

# The unknowns: amplitudes of tissue, free water and stationary water, then icvf and dispersion.
_SIZE = 5
_STATIONARY = 2
_START = np.array([0.9, 0.1, 0.0, 0.4, 0.3])
_LOWER = np.array([0.0, 0.0, 0.0, 0.0, 0.01])
_UPPER = np.array([10.0, 10.0, 10.0, 1.0, 1.0])
_MAX_STEPS = 100
_STEP_TOLERANCE = 2e-4


@njit(cache=True, nogil=True, fastmath={"reassoc", "contract"}, error_model="numpy")
def solve_noddi(
    signals: Array,
    noise_sd: Array,
    cosines: Array,
    attenuation: Array,
    water: Array,
    sticks: Array,
    moments: Array,
    has_stationary: bool,
) -> Array:
    """The five unknowns and the root-mean-square residual of each voxel.

    The first three arrays are (voxels, volumes), with signals near 1 at b=0. ``sticks`` (orders,
    volumes) holds a stick's Legendre coefficients, and ``moments`` (nodes, orders) those of the
    Watson distribution at dispersions spaced evenly from 0 to 1.
    """
    orders, volumes = sticks.shape
    results = np.empty((len(signals), _SIZE + 1))
    basis, rows = np.empty((orders, volumes)), np.empty((_SIZE + 1, volumes))
    gram, work = np.empty((_SIZE + 1, _SIZE + 1)), np.empty((_SIZE + 1, _SIZE + 1))
    trial = np.empty(_SIZE)
    for voxel in range(len(signals)):
        _rotate_sticks(sticks, cosines[voxel], basis)
        best = results[voxel]
        for k in range(_SIZE):
            trial[k] = best[k] = _START[k]
        cost, damping = np.inf, 1e-3
        for _ in range(_MAX_STEPS):
            _linearise(
                trial, signals[voxel], noise_sd[voxel], cosines[voxel], attenuation, water, basis,
                moments, rows,
            )  # fmt: skip
            for j in range(_SIZE + 1):
                for k in range(j + 1):
                    total = 0.0
                    for i in range(volumes):
                        total += rows[j, i] * rows[k, i]
                    work[j, k] = total
            if work[_SIZE, _SIZE] < cost:
                cost, damping = work[_SIZE, _SIZE], damping / 5
                gram, work = work, gram
                for k in range(_SIZE):
                    best[k] = trial[k]
            else:
                damping *= 10
            if _step(gram, damping, best, has_stationary, work, trial) < _STEP_TOLERANCE:
                break
        best[_SIZE] = np.sqrt(cost / volumes)
    return results


@njit(cache=True, nogil=True, fastmath={"reassoc", "contract"}, error_model="numpy")
def _rotate_sticks(sticks: Array, cosines: Array, basis: Array) -> None:
    """basis[k] = sticks[k] · P₂ₖ(cosines), by Bonnet's recursion."""
    odd = np.empty(len(cosines))
    for i in range(len(cosines)):
        basis[0, i], odd[i] = 1.0, cosines[i]
    for k in range(1, len(sticks)):
        to_even, to_odd = (2 * k - 1) / (2 * k), 2 * k / (2 * k + 1)
        for i in range(len(cosines)):
            even = (1 + to_even) * cosines[i] * odd[i] - to_even * basis[k - 1, i]
            odd[i] = (1 + to_odd) * cosines[i] * even - to_odd * odd[i]
            basis[k, i] = even
    for k in range(len(sticks)):
        for i in range(len(cosines)):
            basis[k, i] *= sticks[k, i]


@njit(cache=True, nogil=True, fastmath={"reassoc", "contract"}, error_model="numpy")
def _linearise(
    unknowns: Array,
    signals: Array,
    noise_sd: Array,
    cosines: Array,
    attenuation: Array,
    water: Array,
    basis: Array,
    moments: Array,
    rows: Array,
) -> None:
    """Fill ``rows`` with the Jacobian and, last, the measured minus the expected magnitudes."""
    tissue, icvf = unknowns[0], unknowns[3]
    intervals = len(moments) - 1
    node = min(int(unknowns[4] * intervals), intervals - 1)
    offset = unknowns[4] - node / intervals
    intra, intra_slope = rows[0], rows[4]
    for i in range(len(signals)):
        intra[i], intra_slope[i] = basis[0, i], 0.0
    # Downwards, so that the second moment, which shapes the extra-neurite tensor, is left.
    moment = slope = 0.0
    for k in range(len(basis) - 1, 0, -1):
        slope = (moments[node + 1, k] - moments[node, k]) * intervals
        moment = moments[node, k] + offset * slope
        for i in range(len(signals)):
            intra[i] += moment * basis[k, i]
            intra_slope[i] += slope * basis[k, i]

    for i in range(len(signals)):
        alignment = cosines[i] ** 2 - 1 / 3
        hindrance = attenuation[i] * (2 / 3 - moment * alignment)
        extra = np.exp(icvf * hindrance - attenuation[i])
        tissue_signal = icvf * intra[i] + (1 - icvf) * extra
        by_icvf = intra[i] - extra + (1 - icvf) * extra * hindrance
        by_dispersion = intra_slope[i] - (1 - icvf) * extra * attenuation[i] * slope * alignment
        magnitude = tissue * tissue_signal + unknowns[1] * water[i] + unknowns[2]
        gain = 1.0
        if noise_sd[i] > 0:
            position = min(abs(magnitude) / (noise_sd[i] * TABLE_STEP), len(EXCESS) - 2.0)
            below = int(position)
            rise = EXCESS[below + 1] - EXCESS[below]
            excess = EXCESS[below] + (position - below) * rise
            floored = np.sqrt(magnitude**2 + excess * noise_sd[i] ** 2)
            gain = max(magnitude + noise_sd[i] * rise / (2 * TABLE_STEP), 0.0) / floored
            magnitude = floored
        rows[0, i], rows[1, i], rows[2, i] = gain * tissue_signal, gain * water[i], gain
        rows[3, i], rows[4, i] = gain * tissue * by_icvf, gain * tissue * icvf * by_dispersion
        rows[5, i] = signals[i] - magnitude


@njit(cache=True, nogil=True, error_model="numpy")
def _step(
    gram: Array, damping: float, best: Array, has_stationary: bool, work: Array, trial: Array
) -> float:
    """Put the damped Gauss–Newton step from ``best`` in ``trial``; return its largest change.

    An unknown that the step would take beyond a bound is held there, and the rest solved again.
    """
    held = 0 if has_stationary else 1 << _STATIONARY
    for k in range(_SIZE):
        trial[k] = best[k]
        if best[k] == (_UPPER[k] if gram[_SIZE, k] > 0 else _LOWER[k]):
            held |= 1 << k
    while True:
        for j in range(_SIZE):
            for k in range(_SIZE):
                work[j, k] = 0.0 if held >> j & 1 else gram[max(j, k), min(j, k)]
            work[j, j] = 1.0 if held >> j & 1 else gram[j, j] * (1 + damping) + 1e-12
            work[j, _SIZE] = trial[j] - best[j] if held >> j & 1 else gram[_SIZE, j]
        for pivot in range(_SIZE):
            for j in range(_SIZE):
                factor = 0.0 if j == pivot else work[j, pivot] / work[pivot, pivot]
                for k in range(pivot, _SIZE + 1):
                    work[j, k] -= factor * work[pivot, k]
        first_to_leave, least_share, largest = -1, 1.0, 0.0
        for k in range(_SIZE):
            if not held >> k & 1:
                change = work[k, _SIZE] / work[k, k]
                if not abs(change) < np.inf:
                    return 0.0
                trial[k] = min(max(best[k] + change, _LOWER[k]), _UPPER[k])
                share = (trial[k] - best[k]) / change
                if trial[k] != best[k] + change and share < least_share:
                    first_to_leave, least_share = k, share
            largest = max(largest, abs(trial[k] - best[k]))
        if first_to_leave < 0:
            return largest
        held |= 1 << first_to_leave
