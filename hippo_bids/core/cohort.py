"""A cohort's results and covariates as plain data."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import pandas as pd

from hippo_bids.core.image import Array
from hippo_bids.core.notes import Note
from hippo_bids.core.timeline import Timing
from hippo_bids.core.visit_id import VisitId


@dataclass(frozen=True)
class StageNote:
    level: str
    stage: str
    hemi: str | None
    text: str
    code: str | None = None
    model: str | None = None


@dataclass(frozen=True)
class Rejection:
    """A row of the user's list of results to leave out. None stands for all."""

    visit: VisitId
    hemi: str | None = None
    stage: str | None = None
    reason: str = ""


@dataclass(frozen=True)
class VisitFacts:
    """What the sidecar of a visit's table says; nothing, if it has none."""

    id: VisitId
    label_source: str | None = None
    software_version: str | None = None
    parameters: Mapping[str, Mapping[str, Any]] = field(default_factory=dict)
    quality: Mapping[str, Mapping[str, Any]] = field(default_factory=dict)
    metric_stages: Mapping[str, str] = field(default_factory=dict)
    notes: Sequence[StageNote] = ()
    borrows_t1w: bool = False


@dataclass(frozen=True, eq=False)
class Cohort:
    """``values`` and ``coverage`` are (visits, cells), NaN where a table has none.

    ``cells`` has the columns metric, region, hemi, acq and unit. ``unfinished`` says why other
    visits in the folder have no table. ``statistics`` has the maps' ``median`` and ``core``, each
    like ``values``.
    """

    visits: Sequence[VisitFacts]
    cells: pd.DataFrame
    values: Array
    coverage: Array
    unfinished: Mapping[VisitId, str]
    source: Path | str = "the cohort"
    statistics: Mapping[str, Array] = field(default_factory=dict)


@dataclass(frozen=True)
class Covariates:
    """``values[visit][column]`` is a float, the name of a category, or None.

    For each None, ``reasons[visit][column]`` says why. Age is in years under ``age``, and ``sex``
    is M, F, O or an unexplained code; other columns keep their names. ``subjects`` is everybody
    who has a row, with or without a visit.

    ``labels[column][code]`` is what a sidecar calls a numeric code. ``as_categories`` reads again,
    for ``C(column)``, each numeric column that also holds text.
    """

    source: Path | str
    columns: tuple[str, ...]
    values: Mapping[VisitId, Mapping[str, float | str | None]]
    reasons: Mapping[VisitId, Mapping[str, str]]
    notes: tuple[Note, ...]
    subjects: tuple[str, ...]
    timings: Mapping[VisitId, Timing] = field(default_factory=dict)
    labels: Mapping[str, Mapping[str, str]] = field(default_factory=dict)
    as_categories: Mapping[str, Mapping[VisitId, str | None]] = field(default_factory=dict)
    warnings: tuple[str, ...] = ()


@dataclass
class MapStack:
    """One metric and acquisition: for each side, (visits, places), NaN where unknown."""

    metric: str
    acq: str
    unit: str
    sides: dict[str, Array] = field(default_factory=dict)
