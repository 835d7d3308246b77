"""Levenberg–Marquardt with bounds for NODDI, fitting the Rician mean of the model's signal."""

from __future__ import annotations

import numpy as np
from numba import njit

from hippo_bids.core.image import Array
from hippo_bids.microstructure.rician import EXCESS, TABLE_STEP

# The unknowns: amplitudes of tissue, free water and stationary water, then icvf, the dispersion,
# and the tangents of the axis's tilt towards the tensor's second and third eigenvectors.
_SIZE = 7
_STATIONARY = 2
_LOWER = np.array([0.0, 0.0, 0.0, 0.0, 0.01, -2.0, -2.0])
_UPPER = np.array([10.0, 10.0, 10.0, 1.0, 1.0, 2.0, 2.0])
_MAX_STEPS = 100
_STEP_TOLERANCE = 1e-4
_COST_TOLERANCE = 3e-5


@njit(cache=True, nogil=True, fastmath={"reassoc", "contract"}, error_model="numpy")
def solve_noddi(
    signals: Array,
    noise_sd: Array,
    cosines: Array,
    attenuation: Array,
    water: Array,
    sticks: Array,
    moments: Array,
    start: Array,
    has_stationary: bool,
) -> Array:
    """The unknowns and, last, the root-mean-square residual of each voxel.

    ``signals``, near 1 at b=0, and ``noise_sd`` are (voxels, volumes); ``cosines`` (voxels, 3,
    volumes) are between the tensor's eigenvectors and the gradients. ``sticks`` (orders,
    volumes) holds a stick's Legendre coefficients, and ``moments`` (nodes, orders) those of the
    Watson distribution at dispersions spaced evenly from 0 to 1.
    """
    volumes = len(attenuation)
    results = np.empty((len(signals), _SIZE + 1))
    series, rows = np.empty((7, volumes)), np.empty((_SIZE + 1, volumes))
    gram, work = np.empty((_SIZE + 1, _SIZE + 1)), np.empty((_SIZE + 1, _SIZE + 1))
    trial = np.empty(_SIZE)
    for voxel in range(len(signals)):
        best = results[voxel]
        for k in range(_SIZE):
            trial[k] = best[k] = start[k]
        cost, damping = np.inf, 1e-3
        for _ in range(_MAX_STEPS):
            moment, slope = _sum_series(trial, cosines[voxel], sticks, moments, series)
            _linearise(
                trial, signals[voxel], noise_sd[voxel], cosines[voxel], attenuation, water, series,
                moment, slope, rows,
            )  # fmt: skip
            for j in range(_SIZE + 1):
                for k in range(j + 1):
                    total = 0.0
                    for i in range(volumes):
                        total += rows[j, i] * rows[k, i]
                    work[j, k] = total
            is_settled = 0 <= cost - work[_SIZE, _SIZE] < _COST_TOLERANCE * work[_SIZE, _SIZE]
            if work[_SIZE, _SIZE] < cost:
                cost, damping = work[_SIZE, _SIZE], damping / 5
                gram, work = work, gram
                for k in range(_SIZE):
                    best[k] = trial[k]
            else:
                damping = max(10 * damping, 1e-6)
            change = _step(gram, damping, best, has_stationary, work, trial)
            if is_settled or change < _STEP_TOLERANCE:
                break
        best[_SIZE] = np.sqrt(cost / volumes)
    return results


@njit(cache=True, nogil=True, fastmath={"reassoc", "contract"}, error_model="numpy")
def _sum_series(
    unknowns: Array, cosines: Array, sticks: Array, moments: Array, series: Array
) -> tuple[float, float]:
    """Return ⟨P₂⟩ of the Watson distribution and its derivative by the dispersion.

    The first rows of ``series`` get the cosines to the tilted axis, the sticks' signal, and its
    derivatives by dispersion and by cosine. The others carry Bonnet's recursion.
    """
    cosine, intra, by_dispersion, by_cosine = series[0], series[1], series[2], series[3]
    even, odd, even_slope = series[4], series[5], series[6]
    length = np.sqrt(1 + unknowns[5] ** 2 + unknowns[6] ** 2)
    for i in range(len(cosine)):
        tilted = cosines[0, i] + unknowns[5] * cosines[1, i] + unknowns[6] * cosines[2, i]
        cosine[i] = odd[i] = tilted / length
        intra[i], even[i] = sticks[0, i], 1.0
        by_dispersion[i] = by_cosine[i] = even_slope[i] = 0.0
    intervals = len(moments) - 1
    node = min(int(unknowns[4] * intervals), intervals - 1)
    offset = unknowns[4] - node / intervals
    second = (0.0, 0.0)
    for k in range(1, len(sticks)):
        slope = (moments[node + 1, k] - moments[node, k]) * intervals
        moment = moments[node, k] + offset * slope
        second = (moment, slope) if k == 1 else second
        to_even, to_odd = (2 * k - 1) / (2 * k), 2 * k / (2 * k + 1)
        for i in range(len(cosine)):
            even_slope[i] += (4 * k - 1) * odd[i]
            even[i] = (1 + to_even) * cosine[i] * odd[i] - to_even * even[i]
            odd[i] = (1 + to_odd) * cosine[i] * even[i] - to_odd * odd[i]
        for i in range(len(cosine)):
            intra[i] += moment * sticks[k, i] * even[i]
            by_dispersion[i] += slope * sticks[k, i] * even[i]
            by_cosine[i] += moment * sticks[k, i] * even_slope[i]
    return second


@njit(cache=True, nogil=True, fastmath={"reassoc", "contract"}, error_model="numpy")
def _linearise(
    unknowns: Array,
    signals: Array,
    noise_sd: Array,
    cosines: Array,
    attenuation: Array,
    water: Array,
    series: Array,
    moment: float,
    slope: float,
    rows: Array,
) -> None:
    """Fill ``rows`` with the Jacobian and, last, the measured minus the expected magnitudes."""
    tissue, icvf = unknowns[0], unknowns[3]
    length = np.sqrt(1 + unknowns[5] ** 2 + unknowns[6] ** 2)
    for i in range(len(signals)):
        cosine, intra = series[0, i], series[1, i]
        alignment = cosine**2 - 1 / 3
        hindrance = attenuation[i] * (2 / 3 - moment * alignment)
        extra = np.exp(icvf * hindrance - attenuation[i])
        tissue_signal = icvf * intra + (1 - icvf) * extra
        by_icvf = intra - extra + (1 - icvf) * extra * hindrance
        by_alignment = -(1 - icvf) * extra * attenuation[i]
        by_dispersion = icvf * (series[2, i] + by_alignment * slope * alignment)
        by_cosine = icvf * (series[3, i] + by_alignment * moment * 2 * cosine)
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
        rows[3, i], rows[4, i] = gain * tissue * by_icvf, gain * tissue * by_dispersion
        for k in range(2):
            turn = (cosines[1 + k, i] - cosine * unknowns[5 + k] / length) / length
            rows[5 + k, i] = gain * tissue * by_cosine * turn
        rows[_SIZE, i] = signals[i] - magnitude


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
