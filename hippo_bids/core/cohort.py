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
    """One row of the user's list of exclusions. A field that is None matches everything."""

    visit: VisitId
    hemi: str | None = None
    stage: str | None = None
    reason: str = ""


@dataclass(frozen=True)
class VisitFacts:
    """The metadata in the sidecar of a visit's regions table; empty if there is no sidecar."""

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
    """The regional results of a cohort. A cell is one metric, region, side and acquisition.

    Attributes
    ----------
    visits
        For each visit, its ``id`` and the parameters, quality measures and notes in its sidecar.
    cells
        One row per cell, with the columns metric, region, hemi, acq and unit.
    values
        The regional values (visits, cells) in each cell's unit, NaN where missing.
    coverage
        The fraction (visits, cells) of each region that had data.
    unfinished
        For the other visits in the folder, the reason why they have no table.
    source
        The folder that was read, for messages.
    statistics
        The regional ``median`` and ``core`` values, each with the shape of ``values``.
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
    """The covariates of each visit, joined from a study's tables.

    Attributes
    ----------
    source
        The table that was read, for messages.
    columns
        The names of the columns. Age is in years under ``age``. ``sex`` is M, F, O or a code that
        no sidecar explains. Other columns keep their names.
    values
        ``values[visit][column]`` is a number, the name of a category, or None if missing.
    reasons
        ``reasons[visit][column]`` says why a value is missing.
    notes
        What was assumed or converted in reading the tables.
    subjects
        Every participant who has a row, with or without a visit.
    timings
        When each visit took place.
    labels
        ``labels[column][code]`` is the name that a sidecar gives to a numeric code.
    as_categories
        For ``C(column)`` in a formula, the categorical reading of each numeric column that also
        contains text.
    warnings
        Messages about doubtful entries.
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
    """The maps of one metric and acquisition.

    Each side has an array (visits, vertices or lamellae), NaN where unknown.
    """

    metric: str
    acq: str
    unit: str
    sides: dict[str, Array] = field(default_factory=dict)
