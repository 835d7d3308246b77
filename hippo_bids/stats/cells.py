"""A cohort's regional values: a column for each metric, region, side and acquisition."""

from __future__ import annotations

import fnmatch
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from hippo_bids.core.image import Array
from hippo_bids.core.regions import HEMISPHERES

CELL = ["metric", "region", "hemi", "acq"]
MEAN = "mean"
NONE = "n/a"
BY_LESION = ("ipsi", "contra")
_SIDE_ORDER = (MEAN, *HEMISPHERES, *BY_LESION, NONE)


def is_size(metric: str, unit: str) -> bool:
    """Whether the metric grows with the head: a volume, an area, a length or a thickness."""
    return metric == "volume" or (unit in ("mm", "mm^2", "mm^3") and metric != "vessel_distance")


def is_chosen(name: str, patterns: Sequence[str]) -> bool:
    """Whether the name matches any wildcard pattern, ignoring case; true if there is none."""
    return not patterns or any(
        name == pattern or fnmatch.fnmatchcase(name.lower(), pattern.lower())
        for pattern in patterns
    )


def cell_title(metric: str, region: str, hemi: str, acq: str) -> str:
    return " ".join(part for part in (metric, region, hemi, acq) if part != NONE)


def derived_sides(left: Array, right: Array, lesions: Array | None) -> dict[str, Array]:
    """The mean of both sides and, given each visit's L or R, ipsi and contra.

    The mean is NaN if either side is missing, because the sides differ systematically.
    """
    sides = {MEAN: left + right}
    sides[MEAN] /= 2
    if lesions is not None:
        is_left = (lesions == "L")[:, None]
        sides |= {"ipsi": np.where(is_left, left, right), "contra": np.where(is_left, right, left)}
    return sides


@dataclass(frozen=True, eq=False)
class Regional:
    """``values`` is (visits, cells), NaN where unknown, and ``people`` names each visit's person.

    ``cells`` has the columns of ``CELL`` and ``unit``; a ``hemi`` or ``acq`` may be ``NONE``.
    """

    cells: pd.DataFrame
    values: Array
    people: Array

    @property
    def has_values(self) -> Array:
        """For each visit, whether it has any value."""
        return np.isfinite(self.values).sum(axis=1) > 0

    def paired(self, sides: Sequence[str] = HEMISPHERES) -> tuple[pd.DataFrame, Array, Array]:
        """The measures that have both these sides, and the values of each."""
        first, second = (self.cells[self.cells.hemi == hemi].reset_index() for hemi in sides)
        both = first.merge(second, on=["metric", "region", "acq", "unit"])
        cells = both.assign(hemi="-".join(sides))[self.cells.columns]
        return cells, self.values[:, both.index_x], self.values[:, both.index_y]

    def with_derived_sides(self, lesions: Array | None = None) -> Regional:
        """In reading order: by metric and region as the tables list them, then by side."""
        pairs, left, right = self.paired()
        sides = derived_sides(left, right, lesions)
        cells = pd.concat([*(pairs.assign(hemi=hemi) for hemi in sides), self.cells])
        first_seen = [pd.factorize(cells[key])[0] for key in ("region", "acq", "metric")]
        order = np.lexsort([list(map(_SIDE_ORDER.index, cells.hemi)), *first_seen])
        values = np.hstack([*sides.values(), self.values])
        return Regional(cells, values, self.people).of_cells(order)

    def of_visits(self, rows: Array) -> Regional:
        return replace(self, values=self.values[rows], people=self.people[rows])

    def of_cells(self, columns: Array) -> Regional:
        cells = self.cells.iloc[columns].reset_index(drop=True)
        return replace(self, cells=cells, values=self.values[:, columns])
