"""A cohort's statistics by region, from the screening of its values to the finished tables."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from hippo_bids.core.cohort import Cohort, Covariates
from hippo_bids.core.errors import InputError
from hippo_bids.core.visit_id import VisitId
from hippo_bids.settings.group import GroupOptions
from hippo_bids.stats import regional, reliability
from hippo_bids.stats.regional import Regional
from hippo_bids.stats.regression import Fit, fit_model
from hippo_bids.stats.sample import Sample, prepare_sample


@dataclass(frozen=True, eq=False)
class CohortStatistics:
    """The tables of the group level, with the columns of its files; None where one has no rows.

    ``regression`` is the model of every metric, region and side, ``quadratic`` tests age² against
    it, and ``slopes`` compares the effect between regions. ``summary`` describes each measure,
    ``tukey`` compares subfields, and ``reliability`` compares rescans and acquisitions.
    ``exclusions`` says which values were left out and why. Read the ``warnings``.
    """

    regression: pd.DataFrame | None
    quadratic: pd.DataFrame | None
    slopes: pd.DataFrame | None
    summary: pd.DataFrame | None
    tukey: pd.DataFrame | None
    reliability: pd.DataFrame | None
    exclusions: pd.DataFrame
    warnings: list[str]


@dataclass(frozen=True, eq=False)
class RegionalModel:
    """``data`` are the values that were fitted."""

    data: Regional
    fit: Fit
    regression: pd.DataFrame
    quadratic: pd.DataFrame | None
    slopes: pd.DataFrame | None


def fit_regions(sample: Sample, options: GroupOptions) -> RegionalModel | None:
    """None if the formula has no term."""
    design, by_metric = sample.design, options.fdr_family == "metric"
    if sample.effect is None:
        return None
    data = sample.without_outliers.of_visits(design.included)
    if "icv" in design.table:
        data = data.of_cells(np.flatnonzero(data.cells.metric != "icv"))
    fit = fit_model(design.matrix, data.values, data.people)
    table = regional.regression_table(data, design, fit, by_metric)
    if table.p.isna().all():
        cause = f"no measure can be fitted ({'; '.join(table.note.unique()[:3])})"
        remedy = "Add participants, use fewer terms, or give --formula 1 for descriptive results"
        raise InputError(f"--formula '{options.formula}'", cause, remedy)
    quadratic = regional.quadratic_table(data, design, by_metric)
    slopes = regional.slope_table(data, design, fit, sample.effect, by_metric)
    return RegionalModel(data, fit, table, quadratic, slopes)


def repeated_pairs(sample: Sample, options: GroupOptions) -> list[reliability.Pairs]:
    ages = sample.covariates.get("age", pd.Series(np.nan, sample.covariates.index))
    years = pd.to_numeric(ages, errors="coerce").to_numpy(float)
    return reliability.find_pairs(sample.data, years, options.rescan_years)


def _as_covariates(table: pd.DataFrame, visits: Sequence[VisitId]) -> Covariates:
    source, keys = "the table of covariates", ["participant_id", "session_id"]
    if keys[0] not in table:
        raise InputError(source, "it has no column participant_id", "Add one, as in sub-01")
    columns = tuple(str(name) for name in table if name not in keys)
    rows: dict[VisitId, dict[str, float | str | None]] = {}
    for row in table.to_dict("records"):
        subject, session = str(row[keys[0]]), row.get(keys[1])
        label = None if pd.isna(session) else str(session).removeprefix("ses-")
        if (visit := VisitId(subject.removeprefix("sub-"), label)) in rows:
            remedy = "Keep one, or tell them apart by a column session_id"
            raise InputError(source, f"it has two rows for {visit}", remedy)
        rows[visit] = {
            str(name): None if pd.isna(v) else float(v) if isinstance(v, int | float) else str(v)
            for name, v in row.items()
            if name not in keys
        }
    unknown = dict.fromkeys(columns)
    values = {visit: rows.get(visit, rows.get(VisitId(visit.subject), unknown)) for visit in visits}
    reasons = {
        visit: {name: f"{name} is missing" for name, value in row.items() if value is None}
        for visit, row in values.items()
    }
    subjects = tuple(dict.fromkeys(visit.subject for visit in rows))
    return Covariates(source, columns, values, reasons, (), subjects)


def analyse_cohort(
    cohort: Cohort,
    covariates: pd.DataFrame | Covariates,
    formula: str = GroupOptions.formula,
    *,
    effect: str | None = None,
    fdr_family: str = GroupOptions.fdr_family,
    outlier_mads: float | None = None,
    min_coverage: float = GroupOptions.min_coverage,
    keep_flagged: bool = False,
    rescan_years: float = GroupOptions.rescan_years,
) -> CohortStatistics:
    """Screen a cohort's regional measures and fit one model to each, as the group level does.

    Parameters
    ----------
    cohort
        The results, from :func:`hippo_bids.io.readers.read_cohort`.
    covariates
        What :func:`hippo_bids.io.readers.read_covariates` gives, or a table of your own with the
        column ``participant_id`` and, for a row a visit, ``session_id``. Such a table is taken as
        it is: numbers are fitted as numbers, text as categories, and NaN is missing.
    formula
        The terms, as in ``diagnosis * center(age) + C(site) + icv``.
    effect, fdr_family, outlier_mads, min_coverage, keep_flagged, rescan_years
        As the command's flags of these names.
    """
    if fdr_family not in ("all", "metric"):
        raise InputError("fdr_family", f"it is {fdr_family!r}", "Give 'all' or 'metric'")
    options = GroupOptions(
        formula,
        effect=effect,
        fdr_family=fdr_family,
        outlier_mads=outlier_mads,
        min_coverage=min_coverage,
        keep_flagged=keep_flagged,
        rescan_years=rescan_years,
    )
    if isinstance(covariates, pd.DataFrame):
        covariates = _as_covariates(covariates, [visit.id for visit in cohort.visits])
    sample = prepare_sample(cohort, covariates, options)
    model = fit_regions(sample, options)
    return CohortStatistics(
        model.regression if model else None,
        model.quadratic if model else None,
        model.slopes if model else None,
        regional.summary_table(sample.without_outliers),
        regional.tukey_table(sample.without_outliers),
        reliability.reliability_table(sample.data, repeated_pairs(sample, options)),
        sample.exclusions.table(),
        [*sample.assumptions, *sample.warnings],
    )
