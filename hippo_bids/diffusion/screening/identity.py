"""Whether a series is what its name and its gradient table say."""

from __future__ import annotations

from itertools import product

import numpy as np
from scipy import ndimage

from hippo_bids.core.errors import InputError
from hippo_bids.core.image import Array
from hippo_bids.diffusion.screening.samples import RawSamples
from hippo_bids.diffusion.series import Series, name_volumes

# From here on, CSF is darker than tissue.
_STRONG_BVAL = 600.0
_FLUID_SHARE = 0.03
_CLEAR_FLUID_CONTRAST = 2.0
_CLEARLY_BRIGHTER = 1.4
_FEWEST_POINTS = 500
_WRAP_SHARE = 0.75
_MOST_WRAPS = 0.004


def refuse_phase(series: Series, samples: RawSamples) -> None:
    """A phase image jumps from one end of its range to the other, which a magnitude never does."""
    data = series.volume(int(series.gradients.bvals.argmax()))
    low, high = float(samples.values.min()), float(samples.values.max())
    measured, wraps = data != 0, 0
    for axis in range(3):
        values, known = (np.moveaxis(array, axis, 0) for array in (data, measured))
        jumps = np.abs(np.diff(values, axis=0)) > _WRAP_SHARE * (high - low)
        wraps += int(np.sum(jumps & known[1:] & known[:-1]))
    if wraps > _MOST_WRAPS * 3 * measured.sum():
        cause = f"its values wrap around between {low:.4g} and {high:.4g}, as those of a phase do"
        remedy = "Name it and its magnitude part-phase and part-mag, or leave it out"
        raise InputError(series.name, cause, remedy)


def fluid_brightness(samples: RawSamples, shell: Array, candidates: Array) -> Array | None:
    """Each volume's contrast of CSF with tissue, relative to that of the ``shell``'s volumes.

    CSF is taken to be where one of the ``candidates`` for a b=0 image most exceeds that shell.
    """
    step = max(1, len(samples.mask) // 24)
    mask = ndimage.binary_erosion(samples.mask, border_value=1)[::step]
    if mask.sum() < _FEWEST_POINTS or not candidates.any():
        return None
    # The mean of 2 × 2 samples within the slice.
    slices, rows, columns = np.nonzero(mask)
    corners = np.array(
        [
            np.ravel_multi_index((step * slices, rows - i, columns - j), samples.mask.shape, "clip")
            for i, j in product((0, 1), repeat=2)
        ]
    )
    signals = np.array([volume.take(corners).mean(axis=0) for volume in samples.values])
    signals /= np.maximum(np.median(signals, axis=1, keepdims=True), 1e-20)
    ratios = signals / np.maximum(np.median(signals[shell], axis=0), 0.3)
    levels = np.quantile(ratios[candidates], 1 - _FLUID_SHARE, axis=1)
    return ratios[:, ratios[candidates][levels.argmax()] >= levels.max()].mean(axis=1)


def check_order(series: Series, samples: RawSamples) -> Array:
    """Refuse a table whose b=0 volumes lie elsewhere; return those that only lack bright CSF."""
    none = np.zeros(0, int)
    if not samples.mask.any():
        return none
    # Ratios mean nothing in a real-valued volume whose signal is down in the noise.
    is_positive = np.array([np.mean(volume[samples.mask] > 0) > 0.9 for volume in samples.values])
    levels, is_b0 = samples.brain_levels, series.gradients.is_b0
    strong = [
        s.volumes[is_positive[s.volumes]]
        for s in series.gradients.shells()
        if s.bval >= _STRONG_BVAL
    ]
    if not (strong := [volumes for volumes in strong if len(volumes) >= 3]):
        return none
    # Shells differ in contrast too, so the brightest of them is the one to compare with.
    shell = max(strong, key=lambda volumes: float(np.median(levels[volumes])))
    is_bright = is_positive & (levels > _CLEARLY_BRIGHTER * np.median(levels[shell]))
    is_suspect = is_bright & (series.gradients.bvals >= _STRONG_BVAL)
    candidates = is_suspect | (is_b0 & is_positive)
    fluid = fluid_brightness(samples, shell, candidates)
    if fluid is None or fluid[candidates].max() < _CLEAR_FLUID_CONTRAST:
        return none
    has_fluid = fluid > np.sqrt(fluid[candidates].max())
    unweighted = np.flatnonzero(is_suspect & has_fluid)
    dark = np.flatnonzero(is_b0 & ~has_fluid)
    if not unweighted.size:
        return dark
    cause = f"it gives b > 0 to {name_volumes(unweighted)}, where CSF is as bright as at b=0"
    if dark.size:
        cause += f", and b=0 to {name_volumes(dark)}, where CSF is dark"
    raise InputError(
        series.name,
        f"its gradient table is not in the order of its volumes (counted from 0): {cause}",
        "Convert the series again, or put the .bval and .bvec in the order of the image",
    )
