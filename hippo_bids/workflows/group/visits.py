"""The tables with one row per visit: the wide tables and the quality table."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from hippo_bids.core.cohort import VisitFacts
from hippo_bids.core.notes import is_protocol_limit
from hippo_bids.core.regions import HEMISPHERES
from hippo_bids.io.derivatives.group_outputs import GroupOutputs, unique_names
from hippo_bids.stats.cells import MEAN, NONE, Regional, cell_title
from hippo_bids.stats.demographics import demographics_table
from hippo_bids.stats.predictors import TIMES
from hippo_bids.stats.sample import Sample
from hippo_bids.stats.screening import is_rejected, visit_columns

_IDS = ["participant_id", "session_id"]
_STATUSES = {"error": "error", "flag": "flagged", "far": "outlier", "warning": "warning"}
_DERIVED = {
    "years": "The years since the first visit.",
    "age_baseline": "The age in years at the first visit.",
    "ipsilateral_side": (
        "The affected side, or the side that was randomly assigned to an unaffected participant."
    ),
}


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


def _write_wide(
    outputs: GroupOutputs, sample: Sample, data: Regional, desc: str, description: str
) -> None:
    """Column names are ones that R accepts as they are; the dictionary has the originals."""
    cells, covariates = list(data.cells.itertuples()), sample.covariates
    derived = sample.predictors.table[[]]
    if len(set(data.people)) < len(data.people):
        derived = sample.predictors.table.filter([n for n in TIMES if n not in covariates])
    if sample.lesions is not None:
        derived = derived.assign(ipsilateral_side=sample.lesions)
    titles = [cell_title(cell.metric, cell.region, cell.hemi, cell.acq) for cell in cells]
    names = unique_names([*_IDS, *covariates.columns, *titles, *derived.columns], "_")
    ids = pd.DataFrame([visit_columns(visit.id) for visit in sample.cohort.visits])
    parts = [ids, covariates, pd.DataFrame(data.values), derived]
    table = pd.concat(parts, axis=1).set_axis(names, axis=1)
    entries = [_describe_covariate(name, values) for name, values in covariates.items()]
    entries += map(_describe_cell, cells)
    entries += [{"Description": _DERIVED[name]} for name in derived]
    kept = [not is_rejected(visit) for visit in sample.cohort.visits]
    dictionary = dict(zip(names[len(_IDS) :], entries, strict=True))
    outputs.table(table[kept], "stats", desc, description, dictionary)


def write_cohort_table(outputs: GroupOutputs, sample: Sample) -> None:
    description = (
        "Covariates and every regional measure, with one row per visit. Flagged, excluded, copied "
        "and low-coverage values are n/a; outliers are kept."
    )
    _write_wide(outputs, sample, sample.data, "cohort", description)


def write_harmonised_table(outputs: GroupOutputs, sample: Sample, data: Regional) -> None:
    description = "The cohort's table, with each site's offset and scale removed by ComBat."
    _write_wide(outputs, sample, data, "harmonised", description)


def write_demographics(outputs: GroupOutputs, sample: Sample) -> None:
    description = "Demographics of the participants in the model, at their first visit."
    outputs.table(demographics_table(sample), "stats", "demographics", description)


def _quality_numbers(visit: VisitFacts) -> dict[str, float]:
    return {
        f"{stage}_{name}": value
        for stage, numbers in visit.quality.items()
        for name, value in numbers.items()
        if isinstance(value, int | float)
    }


def write_quality_table(outputs: GroupOutputs, sample: Sample) -> None:
    cohort = sample.cohort
    measured = sample.without_outliers.cells.hemi.isin([*HEMISPHERES, NONE]).to_numpy()
    lacking = np.isnan(sample.without_outliers.values[:, measured]).sum(axis=1)
    lowest = np.fmin.reduce(cohort.coverage, axis=1)
    rows = []
    for (row, visit), far in zip(
        enumerate(cohort.visits), sample.farthest.itertuples(), strict=True
    ):
        if is_rejected(visit):
            continue
        levels = {note.level for note in visit.notes if not is_protocol_limit(note)}
        levels |= {"far"} if far.is_far else set()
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
                "farthest_measure": far.measure,
                "farthest_z": far.z,
                **_quality_numbers(visit),
            }
        )
    for unfinished, reason in cohort.unfinished.items():
        ids = dict(zip(_IDS, visit_columns(unfinished), strict=True))
        rows.append(ids | {"status": "no results", "notes": reason})
    numbers = {
        name: {
            "Description": "A quality measure of the participant level: its stage, then its name."
        }
        for visit in cohort.visits
        for name in _quality_numbers(visit)
    }
    description = "The verdict and the quality measures of each visit."
    outputs.table(pd.DataFrame(rows), "stats", "quality", description, numbers)
