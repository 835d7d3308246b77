"""The cohort made ready for analysis: screened values, covariates and the design."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from hippo_bids.core.cohort import Cohort, Covariates, VisitFacts
from hippo_bids.core.errors import InputError
from hippo_bids.core.text import listing
from hippo_bids.core.visit_id import VisitId
from hippo_bids.settings.group import GroupOptions
from hippo_bids.stats.comparisons import carried_over, mad_outliers
from hippo_bids.stats.design import Design, build_design
from hippo_bids.stats.regional import CELL, MEAN, NONE, Regional
from hippo_bids.stats.screening import (
    Exclusions,
    flag_reason,
    method_of,
    pooling_warnings,
    screen_values,
)

_COPIED = "exactly the value of an earlier visit, so counted once"
_FEW_PEOPLE = 20
_MOST_CODES = 10
_NAMES_OF_CATEGORIES = ("site", "scanner", "centre", "center", "group", "diagnosis", "dx", "batch")


@dataclass(frozen=True, eq=False)
class Sample:
    """Rows are the cohort's visits. ``effect`` is the design column that the figures show."""

    cohort: Cohort
    data: Regional
    without_outliers: Regional
    covariates: pd.DataFrame
    design: Design
    effect: int | None
    exclusions: Exclusions
    assumptions: list[str]
    warnings: list[str]


def _in_reading_order(data: Regional) -> Regional:
    """By metric and region as the tables list them, then the mean, left and right."""
    cells = data.cells
    sides = cells.hemi.map({MEAN: 0, "L": 1, "R": 2, NONE: 3})
    first_seen = [pd.factorize(cells[key])[0] for key in ("region", "acq", "metric")]
    return data.of_cells(np.lexsort([sides, *first_seen]))


def _derived_covariates(cohort: Cohort, keep_flagged: bool) -> Mapping[str, object]:
    """What a formula may use besides the user's columns."""
    derived: dict[str, object] = {}
    if (icv := np.flatnonzero(cohort.cells.metric == "icv")).size:
        trusted = [keep_flagged or not flag_reason(visit, NONE, "icv") for visit in cohort.visits]
        derived["icv"] = np.where(trusted, cohort.values[:, icv[0]], np.nan)
    labels = {
        "session": [visit.id.session for visit in cohort.visits],
        "label_source": [visit.label_source or "unrecorded" for visit in cohort.visits],
    }
    for name in ("segmenter", "reference_contrast"):
        labels[name] = [method_of(visit)[name] for visit in cohort.visits]
    return {**derived, **{name: values for name, values in labels.items() if any(values)}}


def _why_no_icv(visit: VisitFacts, users_columns: set[str]) -> dict[str, str]:
    is_flagged = "icv" not in users_columns and flag_reason(visit, NONE, "icv")
    return {"icv": "icv is flagged"} if is_flagged else {}


def _choose_effect(design: Design, wanted: str | None) -> int | None:
    if wanted is None:
        return 1 if len(design.names) > 1 else None
    variables = [":".join(names) for names in design.variables]
    for names in (design.names, variables):
        if wanted in names[1:]:
            return names.index(wanted, 1)
    remedy = f"Choose one of: {', '.join(design.names[1:]) or 'none'}"
    raise InputError(f"--effect '{wanted}'", "the model has no such term", remedy)


def _model_warnings(design: Design, head_count: int) -> Iterator[str]:
    if len(design.names) > 1 and head_count < _FEW_PEOPLE:
        yield (
            f"With {head_count} people, only large effects can be found, and one unusual person "
            "can make or hide one. Look at the scatter plots."
        )
    for name, values in design.table.items():
        if not design.levels(name) and any(word in name.lower() for word in _NAMES_OF_CATEGORIES):
            codes = values.unique()
            if 2 < len(codes) <= _MOST_CODES and (codes % 1 == 0).all():
                yield f"'{name}' is fitted as a number. If these are categories, write C({name})."
    for name, variables in zip(design.names, design.variables, strict=True):
        bends = any(
            other != variables or "^" in other_name
            for other_name, other in zip(design.names, design.variables, strict=True)
            if name in other and other_name != name and not design.levels(name)
        )
        if bends and design.table[name].min() > 0:
            yield (
                f"'{name}' is in an interaction or a power, so the terms beneath it are effects at "
                f"{name} = 0. Write center({name}) to get them at the cohort's mean."
            )


def _acquisition_warnings(cohort: Cohort) -> Iterator[str]:
    labels = cohort.cells.groupby("metric", sort=False).acq.unique()
    if mixed := [
        str(name) for name, seen in labels.items() if NONE in list(seen) and len(seen) > 1
    ]:
        yield (
            f"{listing(mixed)}: some visits have an acq label and some have none, as when one "
            "protocol is missing. Those without are fitted apart, whatever their protocol. Choose "
            "one protocol with --bids-filter-file at the participant level."
        )


def _without_outliers(
    data: Regional, limit: float | None, visits: list[VisitId], exclusions: Exclusions
) -> Regional:
    if limit is None:
        return data
    outliers = np.column_stack([mad_outliers(values, limit) for values in data.values.T])
    cells = data.cells[CELL].to_numpy(str).tolist()
    for row, column in np.argwhere(outliers):
        exclusions.add(visits[row], f"outlier: over {limit:g} scaled MADs", cells[column])
    return replace(data, values=np.where(outliers, np.nan, data.values))


def prepare_sample(
    cohort: Cohort, read: Covariates, options: GroupOptions, is_everyone: bool = True
) -> Sample:
    """Screen the values and build the design.

    With ``is_everyone``, people who have covariates and no results are listed as left out.
    """
    visits = [visit.id for visit in cohort.visits]
    people = np.array([visit.subject for visit in visits])
    exclusions = Exclusions()
    values = screen_values(cohort, options, exclusions)
    if np.isnan(values).all():
        reasons = "; ".join(exclusions.table().reason.unique()[:3])
        remedy = "See the participants' reports, or use --keep-flagged or --min-coverage"
        raise InputError(cohort.source, f"every value was left out ({reasons})", remedy)
    copies, cells = carried_over(values, people), cohort.cells[CELL].to_numpy(str)
    for row in np.flatnonzero(copies.any(axis=1)).tolist():
        exclusions.add_cells(visits[row], _COPIED, cells, copies[row])
    values[copies] = np.nan
    data = _in_reading_order(Regional(cohort.cells, values, people).with_side_means())

    covariates = pd.DataFrame([read.values[visit] for visit in visits], columns=list(read.columns))
    taken = {name.lower() for name in read.columns}
    derived = _derived_covariates(cohort, options.keep_flagged)
    # A visit with nothing left must not count towards the size or the rank of the design.
    emptied = np.isfinite(values).sum(axis=1) == 0
    table = covariates.assign(**{name: derived[name] for name in derived if name not in taken})
    table = table.mask(np.broadcast_to(emptied[:, None], table.shape))
    why_missing = [
        dict.fromkeys(table.columns, "no usable results")
        if empty
        else {**_why_no_icv(facts, taken), **read.reasons[facts.id]}
        for facts, empty in zip(cohort.visits, emptied, strict=True)
    ]
    design = build_design(options.formula, table, people, str(read.source), why_missing)
    for row, reason in design.left_out.items():
        if not emptied[row]:
            exclusions.add(visits[row], f"not in the model: {reason}")
    if is_everyone:
        seen = {visit.subject for visit in [*visits, *cohort.unfinished]}
        for subject in (subject for subject in read.subjects if subject not in seen):
            exclusions.add(VisitId(subject), "no results in the output folder")

    used = [visit for visit, empty in zip(cohort.visits, emptied, strict=True) if not empty]
    head_count = len(set(people[design.included]))
    return Sample(
        cohort=cohort,
        data=data,
        without_outliers=_without_outliers(data, options.outlier_mads, visits, exclusions),
        covariates=covariates,
        design=design,
        effect=_choose_effect(design, options.effect),
        exclusions=exclusions,
        assumptions=[note.text for note in read.notes],
        warnings=[
            *pooling_warnings(used),
            *_acquisition_warnings(cohort),
            *_model_warnings(design, head_count),
        ],
    )
