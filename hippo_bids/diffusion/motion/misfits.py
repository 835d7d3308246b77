"""Outlier volumes and slices, found by comparison with the prediction from their shell."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import dataclass, field, replace

import numba
import numpy as np

from hippo_bids.core.image import Array, Image
from hippo_bids.core.threads import ordered_map
from hippo_bids.diffusion.motion.aligned import AlignedSet, SliceReader
from hippo_bids.diffusion.motion.dropouts import Dropout
from hippo_bids.diffusion.motion.shells import FEWEST_TO_COMPARE, Predictor, VolumeSet
from hippo_bids.diffusion.motion.within_volume import SliceFit, fit_slices
from hippo_bids.diffusion.screening.samples import FEWEST_SLICE_POINTS
from hippo_bids.diffusion.series import Series
from hippo_bids.diffusion.table_check import follows_directions

_LEAST_CHANGE = 0.1
_STANDARD_DEVIATIONS = 5.0
_WIDEST_SPREAD = 0.05
# The ratio of a volume's residual to that of the better volumes of its set at which its slices are
# registered, and that at which it is replaced.
_SUSPECT_RATIO, _UNUSABLE_RATIO = 1.35, 2.5
# Outside these b-values anisotropy is too weak, or too sharp, to check the directions' order.
_ORDERED_BVALS = (500.0, 3100.0)
# Where directions are few, some are predicted far worse than others, but not as badly as this.
_UNUSABLE_RESIDUAL = 0.16
_LEAST_MISFIT = 0.015
# Registering the slices halves the misfit of a nod, and takes a tenth off that of anisotropy.
_WORTHWHILE_FIT = 0.75
_LEAST_DISPLACEMENT_MM = 0.5


@dataclass
class Misfits:
    """What is wrong in one set. ``slice_motion`` is keyed by the numbers of series and volume.

    ``is_disordered`` means that the signals do not follow the directions in the gradient table.
    """

    dropouts: set[Dropout] = field(default_factory=set)
    slice_motion: dict[tuple[int, int], Array] = field(default_factory=dict)
    is_disordered: bool = False

    def placed(self, series: Sequence[Series]) -> list[Series]:
        """The series with this set's ``slice_motion`` added to theirs."""
        placed = list(series)
        for (number, volume), poses in self.slice_motion.items():
            one = placed[number]
            placed[number] = replace(one, slice_motion={**one.slice_motion, volume: poses})
        return placed


@numba.njit(cache=True, nogil=True)
def _slice_sums(values: Array, slices: Array, count: int) -> Array:
    """The sums (volumes, count) of values (volumes, points) by the slice that each came from."""
    sums = np.zeros((len(values), count))
    for row in range(len(values)):
        for point in range(values.shape[1]):
            sums[row, slices[row, point]] += values[row, point]
    return sums


def _at_points(marked: Array, slices: Array) -> Array:
    """Which (volumes, points) came from the ``marked`` (volumes, slices)."""
    points = np.zeros(slices.shape, bool)
    for row in np.flatnonzero(marked.any(axis=1)):
        points[row] = marked[row].take(slices[row])
    return points


def _median_volume(signals: Array) -> Array:
    """NumPy's vectorised sort is several times quicker than its median."""
    ordered, count = np.sort(np.ascontiguousarray(signals.T)), len(signals)
    return (ordered[:, (count - 1) // 2] + ordered[:, count // 2]) / 2


def _lost_slices(aligned: AlignedSet, lost: Array, damaged: Array) -> tuple[Array, Array]:
    """Which (volume, slice) is too dark or too bright, and the prediction of every signal.

    ``lost`` has those known already. ``damaged`` volumes take no part in any prediction.
    """
    signals, slices, count = aligned.signals, aligned.slices, lost.shape[1]
    measured = _slice_sums(signals, slices, count)
    too_small = _slice_sums(np.ones_like(signals), slices, count) < FEWEST_SLICE_POINTS

    def departures(predicted: Array) -> tuple[Array, Array]:
        expected = np.maximum(_slice_sums(predicted, slices, count), 1e-9)
        ratios = np.ma.masked_array(measured / expected, too_small)
        # A volume may be a little off as a whole. More than that is many dark slices.
        levels = np.ma.filled(np.ma.median(ratios, axis=1), 1)[:, None]
        levels = np.where(np.abs(levels - 1) < _LEAST_CHANGE / 2, levels, 1)
        changes = np.ma.abs(ratios / levels - 1)
        usual = changes[~damaged]
        # Some slices vary more than most; far more means that many volumes lost that slice.
        overall = np.ma.median(usual)
        spread = 1.48 * np.ma.clip(
            np.ma.median(usual, axis=0), overall, max(3 * overall, _WIDEST_SPREAD)
        )
        # Anisotropy makes slices bright more often than a fault does, so an excess counts half.
        return (changes / np.where(ratios > levels, 2, 1)).filled(0), spread.filled(np.inf)

    # The median makes a first guess that other dropouts cannot spoil.
    predicted = np.tile(_median_volume(signals[~damaged]), (len(signals), 1))
    change, spread = departures(predicted)
    found = change > np.maximum(_LEAST_CHANGE, 3 * spread)
    intact = np.flatnonzero(~damaged)
    for _ in range(2):
        repaired = np.where(_at_points(found | lost, slices), predicted, signals)[intact]
        predicted = Predictor(aligned.volumes, repaired, intact).each_from(intact, repaired)
        change, spread = departures(predicted)
        found = change > np.maximum(_LEAST_CHANGE, _STANDARD_DEVIATIONS * spread)
    return found | lost, predicted


def _misfit(signals: Array, predicted: Array, counted: Array) -> Array:
    """Each volume's mean absolute residual over the mean signal, whatever its own gain."""
    totals = np.maximum((predicted * counted).sum(axis=-1, keepdims=True), 1e-20)
    gains = np.maximum((signals * counted).sum(axis=-1, keepdims=True) / totals, 1e-3)
    return (np.abs(signals / gains - predicted) * counted).sum(axis=-1) / totals[..., 0]


class _OutlierDetector:
    def __init__(self, reader: SliceReader, volumes: VolumeSet, known: Collection[Dropout]) -> None:
        self.reader, self.volumes, self.aligned = reader, volumes, reader.read_set(volumes)
        series = [reader.series[number] for number, _ in volumes.members]
        self.slice_counts = [one.grid.shape[one.slice_axis] for one in series]
        self.known = np.zeros((len(volumes), max(self.slice_counts)), bool)
        rows = {member: row for row, member in enumerate(volumes.members)}
        for number, volume, index in known:
            if (number, volume) in rows:
                self.known[rows[number, volume], index] = True

    def _compare(self) -> tuple[Array, Array, Array, float]:
        """The lost slices, the volumes that fit badly, every misfit, and the usual one."""
        aligned, damaged = self.aligned, self.known.mean(axis=1) > 0.5
        blank = damaged.copy()
        for _ in range(3):
            lost, predicted = _lost_slices(aligned, self.known, damaged)
            counted = ~_at_points(lost, aligned.slices)
            misfits = _misfit(aligned.signals, predicted, counted)
            misfits[counted.mean(axis=1) < 0.25] = np.inf
            usual = max(float(np.quantile(misfits, 0.3, method="lower")), _LEAST_MISFIT)
            worse = blank | (misfits > _SUSPECT_RATIO * usual)
            if (worse == damaged).all() or np.count_nonzero(~worse) < FEWEST_TO_COMPARE - 1:
                break
            damaged = worse
        return lost, damaged & ~blank, misfits, usual

    def _predictions(self, targets: Array, donors: Array) -> list[Image]:
        """On the whole grid, since a moved slice reaches beyond the points that were compared."""
        reader, predictor = (
            self.reader.widened,
            Predictor(self.volumes, self.aligned.signals[donors], donors),
        )
        weights = np.array([predictor.weights(target, donors) for target in targets], np.float32)
        signals, _ = reader.interpolate(self.volumes, donors, smooth=False)
        return [Image(reader.image_of(row), reader.grid.affine) for row in weights @ signals]

    @staticmethod
    def _after_fit(fit: SliceFit, known: Array, before: Array) -> tuple[Array, float]:
        """The outlier slices after a fit, and the residual without those lost ``before`` too."""
        measured, expected, counts = (
            np.bincount(fit.slices, values, len(known))
            for values in (fit.measured, fit.predicted, None)
        )
        is_changed = np.abs(measured - expected) > 1.5 * _LEAST_CHANGE * expected
        lost = known | (is_changed & (counts >= FEWEST_SLICE_POINTS))
        return lost, float(_misfit(fit.measured, fit.predicted, ~(lost & before)[fit.slices]))

    def judge(self, within_volumes: bool) -> Misfits:
        found = Misfits()
        too_few = np.count_nonzero(self.known.mean(axis=1) <= 0.5) < FEWEST_TO_COMPARE - 1
        if self.aligned.seen.sum() < 3 * FEWEST_SLICE_POINTS or too_few:
            return found
        lost, is_suspect, misfits, usual = self._compare()
        suspects = np.flatnonzero(is_suspect)
        donors = np.flatnonzero(~is_suspect & (lost.mean(axis=1) < 0.1))
        if within_volumes and suspects.size and len(donors) >= 2:
            for row, image in zip(suspects, self._predictions(suspects, donors), strict=True):
                fit = fit_slices(self.reader, *self.volumes.members[row], image)
                still_lost, misfit = self._after_fit(fit, self.known[row], lost[row])
                is_moved = np.percentile(fit.displacement_mm, 80) > _LEAST_DISPLACEMENT_MM
                is_better = misfit < min(_WORTHWHILE_FIT * misfits[row], _UNUSABLE_RATIO * usual)
                if is_moved and is_better and still_lost.mean() < 0.5:
                    found.slice_motion[self.volumes.members[row]] = fit.transforms
                    lost[row], misfits[row] = still_lost, misfit
        lost[misfits > max(_UNUSABLE_RATIO * usual, _UNUSABLE_RESIDUAL)] = True
        whole = np.array([m not in found.slice_motion for m in self.volumes.members]) & (
            lost.mean(axis=1) == 0
        )
        lowest, highest = _ORDERED_BVALS
        is_directed = abs(self.volumes.bdelta) >= 0.4 and lowest <= self.volumes.bval <= highest
        if is_directed and whole.any():
            directions, signals = self.volumes.directions[whole], self.aligned.signals[whole]
            found.is_disordered = not follows_directions(directions, signals)
        found.dropouts = {
            (*self.volumes.members[row], index)
            for row, index in np.argwhere(lost).tolist()
            if index < self.slice_counts[row]
        }
        return found


def find_misfits(
    reader: SliceReader,
    sets: Sequence[VolumeSet],
    known: Collection[Dropout],
    within_volumes: bool,
    threads: int = 1,
) -> dict[VolumeSet, Misfits]:
    """The outlier slices of each set that is large enough, and its motion ``within_volumes``.

    The ``known`` dropouts take no part in any prediction.
    """
    due = [volumes for volumes in sets if len(volumes) >= FEWEST_TO_COMPARE]
    due.sort(key=len, reverse=True)  # so that the threads end together

    def judge(volumes: VolumeSet) -> Misfits:
        return _OutlierDetector(reader, volumes, known).judge(within_volumes)

    return dict(zip(due, ordered_map(judge, due, threads), strict=True))
