"""Sets of volumes with the same contrast, and the prediction of each from the others."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np

from hippo_bids.core.gradients import GradientTable
from hippo_bids.core.image import Array
from hippo_bids.diffusion.series import Series, group_numbers

# In a smaller set, a volume cannot be judged by the others.
FEWEST_TO_COMPARE = 4


@dataclass(frozen=True, eq=False)
class VolumeSet:
    """Volumes of one b-value, b-tensor shape, echo time and readout.

    ``members`` holds pairs of a series' number and a volume's number within it.
    """

    members: list[tuple[int, int]]
    bval: float
    bdelta: float
    directions: Array

    def __len__(self) -> int:
        return len(self.members)

    @property
    def is_isotropic(self) -> bool:
        return self.bval == 0 or self.bdelta == 0

    def rows(self, series: Sequence[Series]) -> Array:
        """The members' places among the volumes of all series, in order."""
        starts = np.cumsum([0, *map(len, series)])
        return np.array([starts[number] + volume for number, volume in self.members])

    def covariance(self, concentration: float = 2.0) -> Array:
        """Of a Gaussian process over directions: exp(−κ sin² of the angle between two)."""
        if self.is_isotropic:
            return np.ones((len(self), len(self)))
        return np.exp(concentration * ((self.directions @ self.directions.T) ** 2 - 1))


def volume_sets(series: Sequence[Series]) -> list[VolumeSet]:
    """All volumes in sets, by rising b-value; among equals, those of earlier series first."""
    sets = []
    for kind in group_numbers(series, Series.is_like):
        table = GradientTable.concatenate([series[number].gradients for number in kind])
        members = [(number, volume) for number in kind for volume in range(len(series[number]))]
        shells = [(shell.bval, shell.bdelta, shell.volumes) for shell in table.shells()]
        for bval, bdelta, rows in [(0.0, 1.0, np.flatnonzero(table.is_b0)), *shells]:
            if len(rows):
                chosen = [members[row] for row in rows]
                sets.append(VolumeSet(chosen, bval, bdelta, table.directions[rows]))
    return sorted(sets, key=lambda volume_set: volume_set.bval)


class Predictor:
    """Gaussian-process prediction within a set (Andersson and Sotiropoulos 2015, NeuroImage).

    Its smoothness is chosen by leave-one-out error on ``signals`` (volumes, points), which
    are those of the set's ``rows``, by default all.
    """

    def __init__(self, volumes: VolumeSet, signals: Array, rows: Array | None = None) -> None:
        rows = np.arange(len(volumes)) if rows is None else rows
        centred = (signals - signals.mean(axis=0)).astype(float)
        products = centred @ centred.T

        def error(covariance: Array) -> float:
            residual = np.eye(len(rows)) - _leave_one_out(covariance[np.ix_(rows, rows)])
            return float(np.sum(residual @ products * residual))

        # The large constant leaves each point's mean free.
        candidates = [
            1e3 + volumes.covariance(concentration) + noise * np.eye(len(volumes))
            for concentration, noise in product((1, 2, 4), (0.01, 0.1, 1))
        ]
        self._covariance = min(candidates, key=error)

    def each_from(self, donors: Array, signals: Array) -> Array:
        """Every volume of the set from the donors' signals; a donor from those of the others."""
        among_donors = self._covariance[np.ix_(donors, donors)]
        weights = np.linalg.solve(among_donors, self._covariance[donors]).T
        weights[donors] = _leave_one_out(among_donors)
        return weights.astype(np.float32) @ signals

    def weights(self, target: int, donors: Array) -> Array:
        among_donors = self._covariance[np.ix_(donors, donors)]
        return np.linalg.solve(among_donors, self._covariance[donors, target])


def _leave_one_out(covariance: Array) -> Array:
    precision = np.linalg.inv(covariance)
    return np.eye(len(precision)) - precision / np.diag(precision)[:, None]
