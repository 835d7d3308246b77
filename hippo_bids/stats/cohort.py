"""A cohort's statistics by region, from the screening of its values to the finished tables."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from hippo_bids.core.cohort import Cohort, Covariates
from hippo_bids.core.errors import InputError
from hippo_bids.core.timeline import place_visits
from hippo_bids.core.visit_id import VisitId
from hippo_bids.settings.group import GroupOptions
from hippo_bids.stats import regional, reliability
from hippo_bids.stats.cells import CELL, Regional
from hippo_bids.stats.effects import CellFit, fit_cells
from hippo_bids.stats.hypotheses import parse_contrast
from hippo_bids.stats.partial_volume import SIGNIFICANCE, absent_from_core, core_warnings
from hippo_bids.stats.regional import control_fdr, in_cell_order
from hippo_bids.stats.sample import Sample, prepare_sample
from hippo_bids.stats.sides import paired_table


@dataclass(frozen=True, eq=False)
class CohortStatistics:
    """The tables of the group level, with the columns of its files. An empty table is None.

    Attributes
    ----------
    regression
        The coefficients of the model for every metric, region and side.
    quadratic
        The test of an added age² term.
    slopes
        Comparisons of the effect between regions, sides and acquisitions.
    summary
        Descriptive statistics of each measure.
    tukey
        Tukey's HSD between subfields, and between head, body and tail.
    reliability
        The agreement between rescans and between acquisitions.
    exclusions
        The values that were left out, and why.
    warnings
        The assumptions and cautions, which should be read before the results.
    anova
        The overall F test of each term.
    means
        The adjusted (estimated marginal) means.
    contrasts
        The differences between adjusted means, and any contrasts that were requested.
    sides
        The model of the left-minus-right difference.
    """

    regression: pd.DataFrame | None
    quadratic: pd.DataFrame | None
    slopes: pd.DataFrame | None
    summary: pd.DataFrame | None
    tukey: pd.DataFrame | None
    reliability: pd.DataFrame | None
    exclusions: pd.DataFrame
    warnings: list[str]
    anova: pd.DataFrame | None = None
    means: pd.DataFrame | None = None
    contrasts: pd.DataFrame | None = None
    sides: pd.DataFrame | None = None


@dataclass(frozen=True, eq=False)
class RegionalModel:
    """The ``fits`` of a sample's cells, and their tables as in :class:`CohortStatistics`."""

    fits: list[CellFit]
    regression: pd.DataFrame | None
    quadratic: pd.DataFrame | None
    slopes: pd.DataFrame | None
    anova: pd.DataFrame | None
    means: pd.DataFrame | None
    contrasts: pd.DataFrame | None
    sides: pd.DataFrame | None
    not_in_core: pd.DataFrame | None

    @property
    def warnings(self) -> list[str]:
        return [] if self.not_in_core is None else core_warnings(self.not_in_core)


def _fit_each_model(data: Regional, sample: Sample, options: GroupOptions) -> Iterator[CellFit]:
    models = sample.models
    if "icv" in models.full.design.table:
        data = data.of_cells(np.flatnonzero(data.cells.metric != "icv"))
    for text in options.contrast:
        parse_contrast(text, models.full.design)
    for model, places in models.split(data.cells):
        if len(model.design.names) > 1:
            values = data.values[np.ix_(model.design.included, places)]
            cells = data.cells.iloc[places]
            yield fit_cells(cells, values, model, models.effect_variables, options.contrast)


def _not_in_core(
    table: pd.DataFrame | None, sample: Sample, options: GroupOptions
) -> pd.DataFrame | None:
    if table is None or sample.core is None:
        return None
    findings, cells = table[table.p_fdr < SIGNIFICANCE], sample.core.cells
    is_found = pd.MultiIndex.from_frame(cells[CELL]).isin(pd.MultiIndex.from_frame(findings[CELL]))
    core = sample.core.of_cells(
        np.flatnonzero(is_found & np.isfinite(sample.core.values).any(axis=0))
    )
    if core.cells.empty:
        return None
    fits = _fit_each_model(core, sample, options)
    rows = in_cell_order(part for fit in fits for part in fit.coefficient_rows())
    return None if rows is None else absent_from_core(findings, rows)


def fit_regions(sample: Sample, options: GroupOptions) -> RegionalModel:
    fits = list(_fit_each_model(sample.without_outliers, sample, options))
    by_metric = options.fdr_family == "metric"

    def corrected(parts: Iterator[pd.DataFrame | None]) -> pd.DataFrame | None:
        table = in_cell_order(parts)
        return None if table is None else control_fdr(table, "term", by_metric)

    table = corrected(part for fit in fits for part in fit.coefficient_rows())
    if table is not None and table.p.isna().all():
        cause = f"no measure can be fitted ({'; '.join(table.note.unique()[:3])})"
        remedy = "Add participants, use fewer terms, or give --formula 1 for descriptive results"
        raise InputError(f"--formula '{options.formula}'", cause, remedy)
    sides, slopes = paired_table(sample, by_metric), None
    if table is not None:
        slopes = regional.slope_table(table[table.term == sample.models.effect], sides, by_metric)
    return RegionalModel(
        fits=fits,
        regression=table,
        quadratic=corrected(regional.quadratic_rows(f.cells, f.values, f.model) for f in fits),
        slopes=slopes,
        anova=corrected(part for fit in fits for part in fit.overall_rows()),
        means=in_cell_order(part for fit in fits for part in fit.mean_rows()),
        contrasts=corrected(part for fit in fits for part in fit.contrast_rows()),
        sides=sides,
        not_in_core=_not_in_core(table, sample, options),
    )


def repeated_pairs(sample: Sample, options: GroupOptions) -> list[reliability.Pairs]:
    """Visits between which the model looks for change do not count as scan and rescan."""
    limit = -1.0 if sample.models.full.tests_change else options.rescan_years
    return reliability.find_pairs(sample.used, sample.years, limit)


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
            remedy = "Keep one, or distinguish them with a session_id column"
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
    ages = {v: age for v, row in rows.items() if isinstance(age := row.get("age"), float)}
    timeline = place_visits(visits, ages, {})
    doubts = tuple(timeline.warnings)
    return Covariates(
        source, columns, values, reasons, (), subjects, timeline.timings, warnings=doubts
    )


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
    metrics: Sequence[str] = (),
    regions: Sequence[str] = (),
    contrast: Sequence[str] = (),
    robust: bool = False,
    statistic: str = GroupOptions.statistic,
) -> CohortStatistics:
    """Screen a cohort's regional measures and fit one model to each, as the group level does.

    Parameters
    ----------
    cohort
        The results, from :func:`hippo_bids.io.readers.read_cohort`.
    covariates
        What :func:`hippo_bids.io.readers.read_covariates` gives, or a table of your own with the
        column ``participant_id`` and, for one row per visit, ``session_id``. Such a table is used
        as it is: numbers are fitted as numbers, text as categories, and NaN is missing.
    formula
        The terms, as in ``diagnosis * center(age) + C(site) + icv``.
    effect, fdr_family, outlier_mads, min_coverage, keep_flagged, rescan_years
        As the command's flags of these names.
    metrics, regions, contrast, robust, statistic
        Likewise; the first three are lists.

    Returns
    -------
    CohortStatistics
        The tables, with estimates in each metric's unit, and the warnings.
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
        metrics=tuple(metrics),
        regions=tuple(regions),
        contrast=tuple(contrast),
        robust=robust,
        statistic=statistic,
    )
    if isinstance(covariates, pd.DataFrame):
        covariates = _as_covariates(covariates, [visit.id for visit in cohort.visits])
    sample = prepare_sample(cohort, covariates, options)
    model = fit_regions(sample, options)
    return CohortStatistics(
        model.regression,
        model.quadratic,
        model.slopes,
        regional.summary_table(sample.without_outliers),
        regional.tukey_table(sample.without_outliers),
        reliability.reliability_table(sample.used, repeated_pairs(sample, options)),
        sample.exclusions.table(),
        [*sample.assumptions, *sample.warnings, *model.warnings],
        model.anova,
        model.means,
        model.contrasts,
        model.sides,
    )
