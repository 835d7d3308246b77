"""A score as the outcome, predicted from each regional measure and the covariates."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from hippo_bids.core.errors import InputError
from hippo_bids.core.image import Array
from hippo_bids.stats.cells import CELL, NONE
from hippo_bids.stats.design import collinearity
from hippo_bids.stats.effects import coefficient_columns, size_columns
from hippo_bids.stats.model import Model, build_model, changes_within
from hippo_bids.stats.regional import control_fdr, in_cell_order
from hippo_bids.stats.regression import fit_model
from hippo_bids.stats.sample import Sample


def outcome_model(model: Model, sample: Sample, name: str) -> Model:
    """A score that is given once for each person is predicted from their first visit."""
    predictors, formula = sample.predictors, model.formula.without(name)
    scores = predictors.table[name]
    if scores.nunique() < 3:
        remedy = "Choose a score; for two groups, put the column in --formula"
        raise InputError(predictors.source, f"'{name}' has fewer than three values", remedy)
    if not changes_within(scores, predictors.people).any():
        rows = np.flatnonzero(model.design.included)
        first = np.isin(np.arange(len(scores)), rows[np.unique(model.people, return_index=True)[1]])
        predictors = predictors.only(first, "a later visit")
        groups = tuple(term for term in formula.random if not term.slope)
        formula = replace(formula.without("years", "session"), random=groups)
    return build_model(formula, predictors, model.robust, numbers=[name])


def _rows(cells: pd.DataFrame, values: Array, model: Model, name: str) -> pd.DataFrame:
    design, scores = model.design, model.design.table[name].to_numpy(float)
    rows = []
    for measure in values[design.included].T:
        known = np.isfinite(measure)
        row: dict[str, Any] = {"n": len(set(model.people[known])), "p": np.nan}
        matrix = np.column_stack([design.matrix, np.where(known, measure, 0)])
        if not collinearity(matrix, [*design.names, name]):
            outcome = np.where(known, scores, np.nan)[:, None]
            fit = fit_model(matrix, outcome, model.people, **model.errors)
            columns = coefficient_columns(model, fit, -1) | size_columns(fit, -1, False)
            row = {key: x[0] for key, x in columns.items() if key not in ("d", "d_low", "d_high")}
            if np.isfinite(estimate := fit.estimate[-1, 0]):
                row["beta"] = estimate * measure[known].std() / scores[known].std()
        row["note"] = NONE if np.isfinite(row["p"]) else "too few people, or a constant measure"
        rows.append(row)
    return (
        cells[CELL]
        .assign(outcome=name)
        .join(pd.DataFrame(rows, cells.index))
        .assign(unit=cells.unit)
    )


def outcome_table(sample: Sample, column: str, by_metric: bool) -> pd.DataFrame | None:
    """The coefficient of each measure in ``score ~ measure + the formula's other terms``."""
    name, data = sample.predictors.column(column, "--outcome"), sample.without_outliers
    if "icv" in sample.models.full.design.table:
        data = data.of_cells(np.flatnonzero(data.cells.metric != "icv"))
    parts: list[pd.DataFrame] = []
    for model, places in sample.models.split(data.cells):
        own = outcome_model(model, sample, name)
        parts.append(_rows(data.cells.iloc[places], data.values[:, places], own, name))
    table = in_cell_order(parts)
    return None if table is None else control_fdr(table, "outcome", by_metric)
