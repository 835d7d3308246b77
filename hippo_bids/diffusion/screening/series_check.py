"""All checks of the raw series, in order, and the gains that repair them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from hippo_bids.core.image import Array
from hippo_bids.core.notes import Note
from hippo_bids.diffusion.motion.shells import FEWEST_TO_COMPARE, volume_sets
from hippo_bids.diffusion.screening import intensities
from hippo_bids.diffusion.screening.few_b0 import check_b0
from hippo_bids.diffusion.screening.identity import check_order, refuse_phase
from hippo_bids.diffusion.screening.samples import RawSamples
from hippo_bids.diffusion.series import Repairs, Series

# Below this fraction of the expected signal, too little is left to be rescaled.
_DARKEST_VOLUME, _DARKEST_SLICE = 0.2, 0.5
_MOST_INTERLEAVING = 0.85
_FEWEST_SLICES = 12


def _find_drift(series: Series, levels: Array, intact: Array, notes: list[Note]) -> Array:
    b0_volumes = np.flatnonzero(series.gradients.is_b0 & intact)
    is_one_echo = not np.ptp(series.gradients.echo_time_s) > 0
    found = intensities.drift(levels, b0_volumes) if is_one_echo else None
    if found is None:
        return np.ones(len(series))
    text = f"The signal of {series.name} drifted by {found[-1] - 1:+.1%}, which was corrected."
    notes.append(Note("info", text))
    return found


def _check_small_set(
    series: Series, samples: RawSamples, rows: Array, repairs: Repairs, notes: list[Note]
) -> None:
    """Check the slices of a set whose volumes are too few to be compared with each other."""
    others = np.setdiff1d(np.flatnonzero(~repairs.lost.all(axis=1)), rows)
    if len(others) < 3 or len(samples.full_slices) < _FEWEST_SLICES:
        return
    for volume in rows[~repairs.lost[rows].all(axis=1)]:
        faults = intensities.slice_faults(samples, volume, others)
        repairs.lost[volume] |= faults < _DARKEST_SLICE
        repairs.slice_faults[volume] = np.where(faults < _DARKEST_SLICE, 1, faults)
        repaired = samples.values[volume] / faults[:, None, None]
        is_b0 = series.gradients.is_b0[volume] and not repairs.lost[volume].any()
        if not is_b0 or intensities.interleaving(samples, repaired) < _MOST_INTERLEAVING:
            continue
        text = f"The head moved between the interleaved slices of volume {volume} of {series.name}."
        notes.append(Note("info", text))
        repairs.lost[volume] = True


def _screen(
    series: Series, samples: RawSamples, drift: bool, outliers: bool, notes: list[Note]
) -> Series:
    refuse_phase(series, samples)
    without_fluid = check_order(series, samples)
    if not (drift or outliers) or not samples.mask.any():
        return series
    repairs = Repairs.none(len(series), len(samples.mask))
    repairs.lost[without_fluid] = outliers
    levels = samples.brain_levels
    if drift:
        intact = (levels > 0) & ~repairs.lost.all(axis=1)
        repairs.drift[:] = _find_drift(series, levels, intact, notes)
    sets = volume_sets([series]) if outliers else []
    for volumes in sets:
        rows = volumes.rows([series])
        if volumes.bval == 0:
            rows = np.setdiff1d(rows, without_fluid)
        if len(rows) > 2 and levels[rows].max() > 0:
            faults = intensities.volume_faults(volumes, levels[rows] / repairs.drift[rows])
            repairs.lost[rows[faults < _DARKEST_VOLUME]] = True
            repairs.volume_faults[rows] = np.where(faults < _DARKEST_VOLUME, 1, faults)
    for volumes in sets:
        rows = volumes.rows([series])
        if len(rows) < FEWEST_TO_COMPARE:
            _check_small_set(series, samples, rows, repairs, notes)
            continue
        roughness = samples.roughness[rows] / repairs.volume_faults[rows, None] ** 2
        spiked = intensities.spiked_slices(roughness)
        repairs.lost[rows[spiked[:, 0]], spiked[:, 1]] = True
    return replace(series, repairs=repairs)


def screen_series(
    series: Sequence[Series],
    *,
    drift: bool,
    outliers: bool,
    is_brain: bool,
    notes: list[Note],
    threads: int = 1,
) -> list[Series]:
    """The series with their ``repairs``. Raises ``InputError`` if one is not what it claims to be.

    ``is_brain`` says that they show a living brain, whose diffusivity is roughly known.
    """
    samples = [RawSamples.of(one, threads) for one in series]
    pairs = zip(series, samples, strict=True)
    screened = [_screen(*pair, drift, outliers, notes) for pair in pairs]
    notes += check_b0(screened, samples, is_brain) if outliers else []
    return screened
