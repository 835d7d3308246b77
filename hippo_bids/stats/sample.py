"""The cohort made ready for analysis: screened values, covariates and the models."""

from __future__ import annotations

import difflib
import math
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import compress

import numpy as np
import pandas as pd

from hippo_bids.core.cohort import Cohort, Covariates
from hippo_bids.core.errors import InputError
from hippo_bids.core.image import Array
from hippo_bids.core.text import listing
from hippo_bids.core.visit_id import VisitId
from hippo_bids.settings.group import GroupOptions
from hippo_bids.stats import cautions
from hippo_bids.stats.cells import CELL, Regional, cell_title, is_chosen, is_size
from hippo_bids.stats.comparisons import carried_forward, mad_outliers
from hippo_bids.stats.design import Design
from hippo_bids.stats.formula import parse_formula
from hippo_bids.stats.model import Model, build_model
from hippo_bids.stats.outliers import far_from_model, robust_residuals
from hippo_bids.stats.partial_volume import with_statistic
from hippo_bids.stats.predictors import TIMES, Predictors, gather_predictors
from hippo_bids.stats.screening import Exclusions, pooling_warnings, screen_values

_COPIED = "exactly the value of an earlier visit, so counted once"


@dataclass(frozen=True, eq=False)
class Models:
    """The formula's model, and that of the metrics that are not sizes, which may lack ``icv``.

    ``effect`` names the design column that the figures show.
    """

    full: Model
    other: Model
    effect: str | None

    def of_metric(self, metric: str, unit: str) -> Model:
        return self.full if metric != "icv" and is_size(metric, unit) else self.other

    def split(self, cells: pd.DataFrame) -> Iterator[tuple[Model, Array]]:
        """Each model with the indices of its cells."""
        own = list(map(self.of_metric, cells.metric, cells.unit))
        for model in dict.fromkeys(own):
            yield model, np.flatnonzero([other is model for other in own])

    @property
    def effect_term(self) -> str | None:
        names, terms = self.full.design.names, self.full.design.terms.items()
        return next((t for t, places in terms if self.effect in [names[i] for i in places]), None)

    @property
    def effect_variables(self) -> tuple[str, ...]:
        design = self.full.design
        return design.variables[design.names.index(self.effect or "Intercept")]


@dataclass(frozen=True, eq=False)
class Sample:
    """Rows are the cohort's visits.

    ``data`` has every value that passed the screening, and ``chosen`` those of the chosen metrics
    and regions. Of these, ``used`` lacks the visits that are not in the model, and
    ``without_outliers`` the outliers too. ``farthest`` has each visit's ``measure`` that lies
    farthest from the model, its ``z``, and whether that ``is_far``. ``lesions`` is the ipsilateral
    side, which was randomly assigned to those not ``affected``. ``years`` is the time since the
    first visit. ``core`` has the core values that go with ``without_outliers``, when those are
    means.
    """

    cohort: Cohort
    data: Regional
    chosen: Regional
    used: Regional
    without_outliers: Regional
    core: Regional | None
    covariates: pd.DataFrame
    predictors: Predictors
    models: Models
    lesions: Array | None
    affected: Array
    years: Array
    farthest: pd.DataFrame
    exclusions: Exclusions
    assumptions: list[str]
    warnings: list[str]


def _in_order_of_time(cohort: Cohort, read: Covariates) -> Cohort:
    years = [getattr(read.timings.get(visit.id), "years", math.nan) for visit in cohort.visits]
    people = pd.factorize(np.array([visit.id.subject for visit in cohort.visits]))[0]
    order = np.lexsort([np.where(np.bincount(people, years)[people] >= 0, years, 0), people])
    visits = [cohort.visits[row] for row in order]
    return replace(
        cohort,
        visits=visits,
        values=cohort.values[order],
        coverage=cohort.coverage[order],
        statistics={name: values[order] for name, values in cohort.statistics.items()},
    )


def _choose_effect(design: Design, wanted: str | None) -> str | None:
    if wanted is None:
        return design.names[1] if len(design.names) > 1 else None
    terms = ["", *(term for term, columns in design.terms.items() for _ in columns)]
    for names in (design.names, design.labels, terms, map(":".join, design.variables)):
        parts = [sorted(name.split(":")) for name in names]
        if sorted(wanted.split(":")) in parts[1:]:
            return design.names[parts.index(sorted(wanted.split(":")), 1)]
    remedy = f"Choose one of: {', '.join(design.names[1:]) or 'none'}"
    raise InputError(f"--effect '{wanted}'", "the model has no such term", remedy)


def _build_models(predictors: Predictors, options: GroupOptions) -> Models:
    formula = predictors.match(parse_formula(options.formula))
    years = predictors.table[predictors.column("years")]
    if "years" in formula.variables and years.nunique() < 2:
        cause = "the formula has 'years', but nobody has two visits at known, different times"
        raise InputError(predictors.source, cause, "Give age or acq_time for each session")
    design = predictors.design(formula)
    effect = _choose_effect(design, options.effect)
    leading = design.variables[design.names.index(effect or "Intercept")]
    robust = options.robust_df if options.robust else None
    full = other = build_model(formula, predictors, robust, leading)
    heads = [name for name in formula.variables if name.lower() == "icv"]
    is_studied = heads == formula.variables or (options.effect and set(heads) & set(leading))
    if heads and options.icv_for == "sizes" and not is_studied:
        other = build_model(formula.without(*heads), predictors, robust, leading)
    return Models(full, other, _choose_effect(full.design, options.effect))


def _choose_cells(cells: pd.DataFrame, options: GroupOptions, mapped: Collection[str]) -> Array:
    for flag, patterns, names in (
        ("--metrics", options.metrics, list(dict.fromkeys([*cells.metric, *mapped]))),
        ("--regions", options.regions, list(cells.region.unique())),
    ):
        for pattern in patterns:
            if not any(is_chosen(name, [pattern]) for name in names):
                close = difflib.get_close_matches(pattern, names, 1)
                hint = f" (did you mean '{close[0]}'?)" if close else ""
                remedy = f"Choose from: {listing(names, 60)}"
                raise InputError(f"{flag} '{pattern}'", f"no result has this name{hint}", remedy)
    fits = [
        is_chosen(metric, options.metrics) and is_chosen(region, options.regions)
        for metric, region in zip(cells.metric, cells.region, strict=True)
    ]
    if not any(fits) and not any(is_chosen(name, options.metrics) for name in mapped):
        cause = "none of these metrics was measured in these regions"
        raise InputError("--metrics and --regions", cause, "Choose others")
    return np.flatnonzero(fits)


def _in_the_model(
    data: Regional, models: Models, visits: Sequence[VisitId], exclusions: Exclusions
) -> Regional:
    """Drop the visits that are not in the model, so that the means and ICC exclude them too."""
    values, cells = data.values.copy(), data.cells[CELL].to_numpy(str)
    everywhere = models.other.design.left_out
    for model, places in models.split(data.cells):
        values[np.ix_(~model.design.included, places)] = np.nan
        lost = np.isin(np.arange(len(cells)), places)
        for row in (row for row in model.design.left_out if row not in everywhere):
            reason = f"not in the model: {model.design.left_out[row]}"
            exclusions.add_cells(visits[row], reason, cells, lost)
    return replace(data, values=values)


def _model_residuals(data: Regional, models: Models) -> tuple[Array, pd.DataFrame]:
    """The residuals, and each visit's farthest measure."""
    residuals, z = np.full((2, *data.values.shape), np.nan)
    df = np.ones(len(data.cells))
    for model, places in models.split(data.cells):
        block = np.ix_(model.design.included, places)
        found = robust_residuals(model.design.matrix, data.values[block])
        residuals[block], z[block], df[places] = found.values, found.z, found.df
    far = far_from_model(z, df)
    titles = [cell_title(*cell) for cell in data.cells[CELL].to_numpy(str)]
    rows: list[tuple[str | None, float, bool]] = [(None, np.nan, False)] * len(z)
    for row in np.flatnonzero(np.isfinite(z).any(axis=1)).tolist():
        cell = np.nanargmax(np.abs(z[row]) * (far[row] if far[row].any() else 1))
        rows[row] = (titles[cell], z[row, cell], far[row, cell])
    return residuals, pd.DataFrame(rows, columns=["measure", "z", "is_far"])


def _find_outliers(
    data: Regional,
    residuals: Array,
    options: GroupOptions,
    visits: Sequence[VisitId],
    exclusions: Exclusions,
) -> Array:
    outliers, cells = np.zeros(residuals.shape, bool), data.cells[CELL].to_numpy(str).tolist()
    if (limit := options.outlier_mads) is not None:
        by_residual = options.outliers_by == "residual"
        reason = f"outlier: over {limit:g} scaled MADs" + " from the model" * by_residual
        for column, values in enumerate((residuals if by_residual else data.values).T):
            outliers[:, column] = mad_outliers(values, limit)
            for row in np.flatnonzero(outliers[:, column]).tolist():
                exclusions.add(visits[row], reason, cells[column])
    return outliers


def _far_warnings(farthest: pd.DataFrame, visits: Sequence[VisitId]) -> Iterator[str]:
    far = farthest[farthest.is_far].sort_values("z", key=abs, ascending=False)
    if named := [f"{visits[row.Index]} ({row.measure}, z {row.z:.1f})" for row in far.itertuples()]:
        yield f"Far from the model: {listing(named)}. Look at their reports; see --exclude."


def _assumptions(models: Models, unaffected: Array) -> Iterator[str]:
    if models.other is not models.full:
        yield "Only volumes, areas, lengths and thicknesses are adjusted for icv; see --icv-for."
    if models.full.slope_name and not models.full.robust:
        yield f"Each person has a random slope in {models.full.slope_name}."
    if names := [f"sub-{subject}" for subject in dict.fromkeys(unaffected)]:
        yield (
            f"With no affected side, {listing(names)} were randomly assigned one, in the same "
            "proportion as the affected participants."
        )


def _screened(cohort: Cohort, options: GroupOptions, exclusions: Exclusions) -> Regional:
    people = np.array([visit.id.subject for visit in cohort.visits])
    values = screen_values(cohort, options, exclusions)
    if np.isnan(values).all():
        reasons = "; ".join(exclusions.table().reason.unique()[:3])
        remedy = "See the participants' reports, or use --keep-flagged or --min-coverage"
        raise InputError(cohort.source, f"every value was left out ({reasons})", remedy)
    copies, cells = carried_forward(values, people), cohort.cells[CELL].to_numpy(str)
    for row in np.flatnonzero(copies.any(axis=1)).tolist():
        exclusions.add_cells(cohort.visits[row].id, _COPIED, cells, copies[row])
    return Regional(cohort.cells, np.where(copies, np.nan, values), people)


def _years(predictors: Predictors, read: Covariates, visits: Sequence[VisitId]) -> Array:
    """The years since the first visit, from dates or ages, or else from the study's column."""
    years = np.array([getattr(read.timings.get(visit), TIMES[0], np.nan) for visit in visits])
    own = pd.to_numeric(predictors.table[predictors.column(TIMES[0])], errors="coerce")
    elapsed = own - own.groupby(predictors.people).transform("first")
    return np.where(np.isnan(years), elapsed, years)


def prepare_sample(
    cohort: Cohort,
    read: Covariates,
    options: GroupOptions,
    is_everyone: bool = True,
    by_dates: bool = True,
    mapped: Collection[str] = (),
) -> Sample:
    """Screen the values and build the models.

    With ``is_everyone``, people who have covariates and no results are listed as left out.
    ``mapped`` are the metrics that have maps, which ``options.metrics`` may name too.
    """
    cohort = _in_order_of_time(cohort, read) if by_dates else cohort
    cohort, lacking = with_statistic(cohort, options.statistic)
    visits, exclusions = [visit.id for visit in cohort.visits], Exclusions()
    data = _screened(cohort, options, exclusions)
    columns = _choose_cells(data.cells, options, mapped)
    chosen = data.of_cells(columns)
    # A visit with nothing left must not count towards the size or the rank of the design.
    has_values = data.has_values
    predictors = gather_predictors(cohort, read, options.keep_flagged, by_dates)
    years = _years(predictors, read, visits)
    predictors = predictors.only(has_values, "no usable results")
    models = _build_models(predictors, options)
    for row, reason in models.other.design.left_out.items():
        if has_values[row]:
            exclusions.add(visits[row], f"not in the model: {reason}")
    if is_everyone:
        seen = {visit.subject for visit in [*visits, *cohort.unfinished]}
        for subject in (subject for subject in read.subjects if subject not in seen):
            exclusions.add(VisitId(subject), "no results in the output folder")
    used = _in_the_model(chosen, models, visits, exclusions)
    residuals, farthest = _model_residuals(used, models)
    outliers = _find_outliers(used, residuals, options, visits, exclusions)
    kept = replace(used, values=np.where(outliers, np.nan, used.values))
    lesions, affected = None, np.ones(len(visits), bool)
    if options.ipsilateral:
        lesions, affected = predictors.lesion_sides(options.ipsilateral)

    full, rows = models.full, models.full.design.included
    warnings = [
        *read.warnings,
        *lacking,
        *pooling_warnings(list(compress(cohort.visits, has_values))),
        *cautions.acquisition_warnings(cohort),
        *cautions.column_warnings(full.design, predictors),
        *cautions.model_warnings(full, bool(options.permutations)),
        *cautions.omission_warnings(full, predictors, models.effect),
        *cautions.unbalanced_outlier_warnings(full, outliers[rows].sum(axis=1) > 0),
        *_far_warnings(farthest, visits),
    ]
    core = None
    if options.statistic == "mean" and "core" in cohort.statistics:
        cores = np.where(np.isnan(kept.values), np.nan, cohort.statistics["core"][:, columns])
        core = replace(kept, values=cores).with_derived_sides(lesions)
    kept = kept.with_derived_sides(lesions)
    for model, places in models.split(kept.cells):
        warnings += cautions.variance_warnings(
            model, kept.values[np.ix_(model.design.included, places)]
        )
    return Sample(
        cohort=cohort,
        data=data.with_derived_sides(),
        chosen=chosen.with_derived_sides(),
        used=used.with_derived_sides(lesions),
        without_outliers=kept,
        core=core,
        covariates=pd.DataFrame([read.values[v] for v in visits], columns=list(read.columns)),
        predictors=predictors,
        models=models,
        lesions=lesions,
        affected=affected,
        years=years,
        farthest=farthest,
        exclusions=exclusions,
        assumptions=[
            *(note.text for note in read.notes),
            *_assumptions(models, data.people[~affected]),
        ],
        warnings=warnings,
    )
