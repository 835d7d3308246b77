"""The tables with one row a visit: the wide cohort table and the quality table."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from hippo_bids.core.cohort import VisitFacts
from hippo_bids.io.derivatives.group_outputs import GroupOutputs, unique_names
from hippo_bids.stats.regional import MEAN, NONE
from hippo_bids.stats.sample import Sample
from hippo_bids.stats.screening import visit_columns

_IDS = ["participant_id", "session_id"]
_STATUSES = {"error": "error", "flag": "flagged", "warning": "warning"}


def _describe_covariate(name: str, values: pd.Series) -> dict[str, Any]:
    entry: dict[str, Any] = {"Description": f"The column '{name}' of the participants' tables."}
    if not pd.api.types.is_numeric_dtype(values):
        entry["Levels"] = {level: level for level in sorted(values.dropna().unique())}
    return entry | ({"Units": "years"} if name == "age" else {})


def _describe_cell(cell: Any) -> dict[str, Any]:
    side = {MEAN: ", the mean of both sides", NONE: ""}.get(cell.hemi, f", side {cell.hemi}")
    return {
        "Description": f"{cell.metric} of {cell.region}{side}.",
        "Units": cell.unit,
        "Metric": cell.metric,
        "Region": cell.region,
        "Hemisphere": cell.hemi,
        "Acquisition": cell.acq,
    }


def write_cohort_table(outputs: GroupOutputs, sample: Sample) -> None:
    """Column names are ones that R accepts as they are; the dictionary has the originals."""
    cells = list(sample.data.cells.itertuples())
    titles = [
        " ".join(part for part in (cell.metric, cell.region, cell.hemi, cell.acq) if part != NONE)
        for cell in cells
    ]
    names = unique_names([*_IDS, *sample.covariates.columns, *titles], "_")
    ids = pd.DataFrame([visit_columns(visit.id) for visit in sample.cohort.visits])
    table = pd.concat([ids, sample.covariates, pd.DataFrame(sample.data.values)], axis=1)
    entries = [_describe_covariate(name, values) for name, values in sample.covariates.items()]
    entries += map(_describe_cell, cells)
    outputs.table(
        table.set_axis(names, axis=1),
        "stats",
        "cohort",
        "Covariates and every regional measure, a row a visit. Flagged, copied and low-coverage "
        "values are n/a; outliers are kept.",
        dict(zip(names[len(_IDS) :], entries, strict=True)),
    )


def _quality_numbers(visit: VisitFacts) -> dict[str, float]:
    return {
        f"{stage}_{name}": value
        for stage, numbers in visit.quality.items()
        for name, value in numbers.items()
        if isinstance(value, int | float)
    }


def write_quality_table(outputs: GroupOutputs, sample: Sample) -> None:
    cohort = sample.cohort
    measured = (sample.data.cells.hemi != MEAN).to_numpy()
    lacking = np.isnan(sample.without_outliers.values[:, measured]).sum(axis=1)
    lowest = np.fmin.reduce(cohort.coverage, axis=1)
    rows = []
    for row, visit in enumerate(cohort.visits):
        levels = {note.level for note in visit.notes}
        texts = (
            note.text if not note.hemi else f"{note.hemi}: {note.text}" for note in visit.notes
        )
        rows.append(
            dict(zip(_IDS, visit_columns(visit.id), strict=True))
            | {
                "status": next((name for key, name in _STATUSES.items() if key in levels), "ok"),
                "left_out": lacking[row],
                "lowest_coverage": lowest[row],
                "label_source": visit.label_source,
                "notes": " ".join(texts),
                **_quality_numbers(visit),
            }
        )
    for unfinished, reason in cohort.unfinished.items():
        ids = dict(zip(_IDS, visit_columns(unfinished), strict=True))
        rows.append(ids | {"status": "no results", "notes": reason})
    numbers = {
        name: {
            "Description": "A quality figure of the participant level: its stage, then its name."
        }
        for visit in cohort.visits
        for name in _quality_numbers(visit)
    }
    description = "The verdict and the quality figures of each visit."
    outputs.table(pd.DataFrame(rows), "stats", "quality", description, numbers)
