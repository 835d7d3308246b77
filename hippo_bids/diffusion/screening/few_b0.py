"""The check of b=0 volumes against the attenuation that brain tissue gives in a shell."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from hippo_bids.core.gradients import Shell
from hippo_bids.core.notes import Note
from hippo_bids.core.text import listing
from hippo_bids.diffusion.screening.intensities import LEAST_B0_FAULT, TISSUE_PERCENTILE
from hippo_bids.diffusion.screening.samples import RawSamples
from hippo_bids.diffusion.series import Series

_BVAL_RANGE = (600.0, 3200.0)
# Those of the least diffusive third of an adult brain, for gamma-distributed diffusivities.
_DIFFUSIVITY_MM2_S, _KURTOSIS = 0.8e-3, 1.3
# How far the logarithm of the attenuation may lie from that. An infant's is much higher.
_USUAL, _LOWEST, _HIGHEST = 0.08, -0.14, 0.4


@dataclass(frozen=True, eq=False)
class _B0Level:
    """``excess`` is ln(b=0 signal / shell's signal) in tissue, less what a brain usually gives."""

    series: Series
    volume: int
    shell: Shell
    excess: float

    @property
    def name(self) -> str:
        return f"volume {self.volume} of {self.series.name}"


def _usual_attenuation(bval: float) -> float:
    return float(3 / _KURTOSIS * np.log1p(bval * _DIFFUSIVITY_MM2_S * _KURTOSIS / 3))


def _measure(series: Series, samples: RawSamples) -> list[_B0Level]:
    table, is_lost = series.gradients, series.repairs.lost.mean(axis=1) == 1
    shells = [
        shell
        for shell in table.shells()
        if _BVAL_RANGE[0] <= shell.bval <= _BVAL_RANGE[1] and shell.bdelta == 1
        if np.count_nonzero(~is_lost[shell.volumes]) >= 3
    ]
    if not shells or not samples.mask.any() or np.ptp(table.echo_time_s) > 0:
        return []

    def repaired(volume: int) -> np.ndarray:
        return (samples.values[volume] * series.repairs.gains(volume)[:, None, None])[samples.mask]

    shell = shells[0]
    mean = np.mean([repaired(volume) for volume in shell.volumes[~is_lost[shell.volumes]]], axis=0)
    found = []
    for volume in np.flatnonzero(table.is_b0 & ~is_lost).tolist():
        ratio = np.percentile(repaired(volume) / np.maximum(mean, 1e-20), TISSUE_PERCENTILE)
        excess = np.log(max(ratio, 1e-3)) - _usual_attenuation(shell.bval)
        found.append(_B0Level(series, volume, shell, float(excess)))
    return found


def _judge(peers: list[_B0Level], is_brain: bool) -> Note | None:
    """Rescale those that depart from the accepted level, or flag them if none is plausible."""
    excesses, names = np.array([b0.excess for b0 in peers]), listing([b0.name for b0 in peers])
    scale = max(1.0, _usual_attenuation(peers[0].shell.bval) + 0.3)
    accepted, remedy = float(np.median(excesses)), "Diffusivities may be wrong: check the series."
    if len(peers) == 2 and np.ptp(excesses) > LEAST_B0_FAULT:
        usual = excesses[np.abs(excesses) < _USUAL * scale]
        if len(usual) != 1 or not is_brain:
            text = (
                f"The only two b=0 images ({names}) differ in brightness by "
                f"{np.expm1(np.ptp(excesses)):.0%}, and either may be right. {remedy}"
            )
            return Note("flag", text, code="b0-doubtful")
        accepted = usual[0]
    for b0 in peers:
        if abs(b0.excess - accepted) > LEAST_B0_FAULT:
            b0.series.repairs.volume_faults[b0.volume] *= np.exp(b0.excess - accepted)
    if is_brain and not _LOWEST * scale < accepted < _HIGHEST * scale:
        text = (
            f"The b=0 signal ({names}) is {np.exp(accepted):.2f} times what brain tissue would "
            f"give, judging by the shell at b = {peers[0].shell.bval:.0f} s/mm². Either that "
            f"signal or the b-values are faulty. {remedy}"
        )
        return Note("flag", text, code="b0-doubtful")
    return None


def check_b0(series: Sequence[Series], samples: Sequence[RawSamples], is_brain: bool) -> list[Note]:
    """Compare b=0 volumes across series of one shell and echo time, and add to their repairs."""
    groups: list[list[_B0Level]] = []
    for b0 in (b0 for pair in zip(series, samples, strict=True) for b0 in _measure(*pair)):
        for group in groups:
            times_s = b0.series.echo_time_s, group[0].series.echo_time_s
            is_same_shell = abs(b0.shell.bval / group[0].shell.bval - 1) < 0.02
            if is_same_shell and np.isclose(*times_s, atol=5e-4, equal_nan=True):
                group.append(b0)
                break
        else:
            groups.append([b0])
    return [note for group in groups if (note := _judge(group, is_brain))]
