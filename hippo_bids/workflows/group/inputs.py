"""Reading what the group level analyses."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from hippo_bids.core.cohort import Cohort, Covariates, Rejection
from hippo_bids.core.errors import InputError
from hippo_bids.core.text import listing
from hippo_bids.core.visit_id import VisitId
from hippo_bids.io.bids.participants import read_participants
from hippo_bids.io.bids.rejections import read_rejections
from hippo_bids.io.derivatives.cohort import read_cohort
from hippo_bids.io.derivatives.cohort_maps import list_metrics
from hippo_bids.settings import Settings
from hippo_bids.settings.group import GroupOptions
from hippo_bids.stats.cells import is_chosen
from hippo_bids.stats.formula import parse_formula
from hippo_bids.stats.sample import Sample, prepare_sample
from hippo_bids.stats.screening import REJECTABLE_STAGES, apply_rejections


def _read_covariates(settings: Settings, visits: list[VisitId], by_dates: bool) -> Covariates:
    options = settings.group
    paths = options.participants or [settings.bids_dir / "participants.tsv"]
    if options.participants or paths[0].exists() or parse_formula(options.formula).terms:
        reading = (dict(options.columns), options.missing_values, by_dates)
        return read_participants(paths, settings.bids_dir, visits, *reading)
    nothing: dict[VisitId, dict[str, Any]] = {visit: {} for visit in visits}
    return Covariates(paths[0], (), values=nothing, reasons=nothing, notes=(), subjects=())


def _mapped_metrics(settings: Settings, cohort: Cohort) -> list[str]:
    """The metrics that have maps. This is slow, so it is done only for a name in no table."""
    names = cohort.cells.metric.unique()
    if all(any(is_chosen(name, [wanted]) for name in names) for wanted in settings.group.metrics):
        return []
    return list_metrics(settings.output_dir, [visit.id for visit in cohort.visits])


def read_results(settings: Settings) -> Cohort:
    chosen = settings.inputs
    return read_cohort(settings.output_dir, chosen.participant_label, chosen.session_label)


def read_excluded(settings: Settings, cohort: Cohort) -> list[Rejection]:
    visits, path = [visit.id for visit in cohort.visits], settings.group.exclude
    return read_rejections(path, visits, REJECTABLE_STAGES) if path else []


def read_sample(settings: Settings, cohort: Cohort, rejections: Sequence[Rejection]) -> Sample:
    options, chosen = settings.group, settings.inputs
    visits = [visit.id for visit in cohort.visits]
    is_everyone = not chosen.participant_label and not chosen.session_label
    by_dates, warnings = chosen.session_order == "dates", []
    if options.exclude:
        cohort, unknown = apply_rejections(cohort, rejections)
        if unknown:
            text = f"{options.exclude.name} names {listing(unknown)}, of which there are no results"
            warnings.append(f"{text} in this analysis. Check the spelling.")
    covariates = _read_covariates(settings, visits, by_dates)
    how = (is_everyone, by_dates, _mapped_metrics(settings, cohort))
    try:
        sample = prepare_sample(cohort, covariates, options, *how)
    except InputError as error:
        # One new patient can be scored, though no model can be fitted to them.
        if not options.normative_model or options.formula != GroupOptions.formula:
            raise
        sample = prepare_sample(cohort, covariates, replace(options, formula="1"), *how)
        warnings.append(f"No model was fitted to this cohort itself: {error.cause}.")
    return replace(sample, warnings=[*warnings, *sample.warnings])
