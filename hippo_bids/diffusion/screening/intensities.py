"""Signal drift, and volumes and slices that are too dark or too bright as a whole."""

from __future__ import annotations

import numpy as np
from scipy import ndimage

from hippo_bids.core.image import Array
from hippo_bids.diffusion.motion.shells import Predictor, VolumeSet
from hippo_bids.diffusion.screening.samples import RawSamples
from hippo_bids.imaging.filters import robust_sd

# All three are differences of the logarithm of the signal.
_LEAST_VOLUME_FAULT = 0.07
LEAST_B0_FAULT = 0.04
_LEAST_SLICE_FAULT = 0.07
_STANDARD_DEVIATIONS = 5.0
_FEWEST_TO_PREDICT = 6
_LEAST_DRIFT = 0.01
_MOST_DRIFT = 0.25
_SLICE_WINDOW = 9
_SPIKE_ROUGHNESS = 3.0
# The ratio of a b=0 image to a weighted one is highest in CSF, so this percentile is tissue.
TISSUE_PERCENTILE = 30


def drift(levels: Array, b0_volumes: Array) -> Array | None:
    """Each volume's signal over the first's, from a polynomial in time through the b=0 levels.

    Vos et al. 2017, Magn Reson Med 77:285. None unless three or more b=0 volumes span half of the
    series, and they drift clearly.
    """
    count, logs = len(levels), np.log(levels[b0_volumes])
    if len(b0_volumes) < 3 or np.ptp(b0_volumes) < count / 2:
        return None
    # The median of the slopes between all pairs, so that a faulty volume cannot tilt the line.
    first, second = np.triu_indices(len(b0_volumes), 1)
    slope = np.median((logs[second] - logs[first]) / (b0_volumes[second] - b0_volumes[first]))
    departures = logs - slope * b0_volumes
    intact = np.abs(departures - np.median(departures)) < LEAST_B0_FAULT / 2
    times, logs = b0_volumes[intact], logs[intact]
    thirds = np.unique(3 * times // count).size
    if len(times) < 3 or thirds < 2:
        return None
    curve = np.polynomial.Polynomial.fit(times, logs, 2 if len(times) > 4 and thirds > 2 else 1)
    fitted = curve(np.arange(count))
    is_clear = np.ptp(fitted) > max(_LEAST_DRIFT, 4 * np.std(logs - curve(times)))
    return np.exp(fitted - fitted[0]) if is_clear and np.ptp(fitted) < _MOST_DRIFT else None


def volume_faults(volumes: VolumeSet, levels: Array) -> Array:
    """Each volume's level over what the rest of its set predicts; exactly 1 where that is usual."""
    logs = np.log(np.maximum(levels, 1e-6 * levels.max()))
    departures = logs - np.median(logs)
    least = LEAST_B0_FAULT if volumes.bval == 0 else _LEAST_VOLUME_FAULT
    if not volumes.is_isotropic and len(volumes) < _FEWEST_TO_PREDICT:
        least *= 3
    spread = robust_sd(departures) if len(volumes) >= _FEWEST_TO_PREDICT else 0
    is_faulty = np.abs(departures) > max(least, _STANDARD_DEVIATIONS * spread)
    intact = np.flatnonzero(~is_faulty)
    if is_faulty.any() and not volumes.is_isotropic and len(intact) >= _FEWEST_TO_PREDICT:
        # Where fibres run mostly one way, a level also depends on the direction.
        predictor = Predictor(volumes, logs[intact, None], intact)
        for row in np.flatnonzero(is_faulty).tolist():
            departures[row] = logs[row] - predictor.weights(row, intact) @ logs[intact]
        is_faulty &= np.abs(departures) > least
    return np.exp(departures * is_faulty)


def slice_faults(samples: RawSamples, volume: int, others: Array) -> Array:
    """Each slice's level over its neighbours', for a volume that has too few of its own kind.

    Tissue attenuates about equally in every slice, so the volume's ratio to the mean of ``others``
    changes only slowly from slice to slice.
    """
    faults, slices = np.ones(len(samples.mask)), samples.full_slices
    if len(slices) < _SLICE_WINDOW:
        return faults
    own, reference = samples.values[volume], samples.values[others].mean(axis=0)
    ratios = own / np.maximum(reference, 1e-20)
    is_brighter = own[samples.mask].mean() > reference[samples.mask].mean()
    share = TISSUE_PERCENTILE if is_brighter else 100 - TISSUE_PERCENTILE
    logs = np.log([max(np.percentile(ratios[k][samples.mask[k]], share), 1e-3) for k in slices])
    # Closing bridges dark slices even where every second one is dark.
    expected = ndimage.median_filter(ndimage.grey_closing(logs, 3), _SLICE_WINDOW, mode="mirror")
    for _ in range(2):
        intact = np.abs(logs - expected) < _LEAST_SLICE_FAULT
        if intact.sum() < 2:
            return faults
        bridged = np.interp(slices, slices[intact], logs[intact])
        expected = ndimage.gaussian_filter1d(bridged, 1.5, mode="nearest")
    departures = logs - expected
    spread = robust_sd(departures[intact])
    is_faulty = np.abs(departures) > max(_LEAST_SLICE_FAULT, _STANDARD_DEVIATIONS * spread)
    # At the crown and the base, anatomy changes too fast for a fault to be told from it.
    is_faulty[[0, 1, -2, -1]] = False
    faults[slices] = np.exp(departures * is_faulty)
    return faults


def spiked_slices(roughness: Array) -> Array:
    """The rows and slices (n, 2) of a set that stripes or noise make far rougher than the rest."""
    usual = np.median(roughness, axis=0)
    usual = np.maximum(ndimage.maximum_filter1d(usual, 5), np.median(usual))
    return np.argwhere(roughness > _SPIKE_ROUGHNESS * usual)


def interleaving(samples: RawSamples, values: Array) -> float:
    """The ratio of the mean squared differences of slices one and two apart; under 1 if still."""
    first, second = (
        np.mean((values[step:] - values[:-step])[samples.mask[step:]] ** 2) for step in (1, 2)
    )
    return float(first / max(second, 1e-20))
