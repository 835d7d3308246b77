"""Pairs of measurements that should agree: scan and rescan, or two acquisitions of one visit."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from hippo_bids.core.image import Array
from hippo_bids.stats.agreement import measure_agreement
from hippo_bids.stats.cells import NONE, Regional

RESCAN = "scan-rescan"
ACQUISITIONS = "acquisitions"


@dataclass(frozen=True, eq=False)
class Pairs:
    """One pair of values from each person, for one cell or for it and its ``other_acq``.

    ``visits`` has the row of each second value.
    """

    comparison: str
    cell: int
    other_acq: str
    first: Array
    second: Array
    visits: Array


def _first_known(first: Array, second: Array, people: Array, rows: Array) -> tuple[Array, ...]:
    known = np.flatnonzero(np.isfinite(first) & np.isfinite(second))
    chosen = known[np.unique(people[known], return_index=True)[1]]
    return first[chosen], second[chosen], rows[chosen]


def find_pairs(data: Regional, years: Array, rescan_years: float) -> list[Pairs]:
    """Each person gives the earliest pair that has both values. Visits must be in order.

    Two visits are a scan and rescan unless they are known to be more than the limit apart. With a
    negative limit none are.
    """
    return [pairs for pairs in _candidates(data, years, rescan_years) if len(pairs.first) >= 2]


def _candidates(data: Regional, years: Array, rescan_years: float) -> Iterator[Pairs]:
    visits = pd.Series(data.people).groupby(data.people).indices.values()
    close = [
        (a, b)
        for rows in visits
        for a, b in itertools.combinations(rows, 2)
        if rescan_years >= 0 and not abs(years[b] - years[a]) > rescan_years + 1e-9
    ]
    if close:
        scans, rescans = np.transpose(close)
        for cell, values in enumerate(data.values.T):
            pair = _first_known(values[scans], values[rescans], data.people[scans], rescans)
            yield Pairs(RESCAN, cell, NONE, *pair)
    for cells in data.cells.groupby(["metric", "region", "hemi"], sort=False).indices.values():
        for a, b in itertools.combinations(cells, 2):
            rows = np.arange(len(data.people))
            pair = _first_known(data.values[:, a], data.values[:, b], data.people, rows)
            yield Pairs(ACQUISITIONS, a, data.cells.acq[b], *pair)


def reliability_table(data: Regional, found: list[Pairs]) -> pd.DataFrame | None:
    if not found:
        return None
    table = data.cells.iloc[[pairs.cell for pairs in found]].reset_index(drop=True)
    table["comparison"] = [pairs.comparison for pairs in found]
    table["other_acq"] = [pairs.other_acq for pairs in found]
    return table.join(pd.DataFrame(vars(measure_agreement(p.first, p.second)) for p in found))
