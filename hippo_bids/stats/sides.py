"""Paired comparison of the two sides, by a model of their difference."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import pandas as pd

from hippo_bids.core.image import Array
from hippo_bids.core.regions import HEMISPHERES
from hippo_bids.stats.cells import BY_LESION, CELL
from hippo_bids.stats.effects import coefficient_columns, why_no_estimate
from hippo_bids.stats.model import Model, build_model
from hippo_bids.stats.regional import control_fdr, in_cell_order
from hippo_bids.stats.sample import Sample

MEAN_DIFFERENCE = "mean"


def _among_affected(model: Model, sample: Sample) -> Model:
    """A term such as the diagnosis may be the same for all who have an affected side."""
    seen = model.design.table[sample.affected[model.design.included]]
    formula = model.formula.without(*seen.columns[seen.nunique() < 2])
    predictors = sample.predictors.only(sample.affected, "no affected side")
    return build_model(formula, predictors, model.robust, sample.models.effect_variables)


def _rows(cells: pd.DataFrame, differences: Array, model: Model) -> Iterator[pd.DataFrame]:
    design, values = model.design, differences[model.design.included]
    fit = model.fit(values, contrasts=[design.matrix.mean(axis=0)])
    terms = zip(range(1, len(design.names)), design.names[1:], design.labels[1:], strict=True)
    for row, term, label in [(-1, MEAN_DIFFERENCE, MEAN_DIFFERENCE), *terms]:
        columns, note = (
            coefficient_columns(model, fit, row),
            why_no_estimate(fit, row, values, term),
        )
        yield cells[CELL].assign(term=term, **columns, unit=cells.unit, note=note, label=label)


def paired_table(sample: Sample, by_metric: bool) -> pd.DataFrame | None:
    """Left minus right, and ipsilateral minus contralateral: the mean, then each term."""
    parts: list[pd.DataFrame] = []
    for sides in (HEMISPHERES, BY_LESION):
        cells, first, second = sample.without_outliers.paired(sides)
        for model, places in sample.models.split(cells):
            differences = (first - second)[:, places]
            if sides == BY_LESION:
                model, differences[~sample.affected] = _among_affected(model, sample), np.nan
            parts += _rows(cells.iloc[places], differences, model)
    table = in_cell_order(parts)
    return None if table is None else control_fdr(table, "term", by_metric)
