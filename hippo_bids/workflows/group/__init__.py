"""The group level from start to end."""

from __future__ import annotations

import logging
from dataclasses import asdict
from typing import Any

import numpy as np

from hippo_bids import __version__
from hippo_bids.core.cohort import Covariates
from hippo_bids.core.text import listing
from hippo_bids.core.visit_id import VisitId
from hippo_bids.io.bids.participants import read_participants
from hippo_bids.io.derivatives.cohort import read_cohort
from hippo_bids.io.derivatives.cohort_maps import find_spaces
from hippo_bids.io.derivatives.group_outputs import FOLDER, REPORT, GroupOutputs, replacing_group
from hippo_bids.io.derivatives.versions import FORMAT_VERSION
from hippo_bids.reports.group.page import write_group_report
from hippo_bids.settings import Settings
from hippo_bids.stats.design import level_name
from hippo_bids.stats.formula import parse_formula
from hippo_bids.stats.sample import Sample, prepare_sample
from hippo_bids.stats.screening import ALL
from hippo_bids.workflows.group import regions, visits
from hippo_bids.workflows.group.surfaces import MapAnalyses

__all__ = ["run_group"]

logger = logging.getLogger(__name__)


def _describe_model(sample: Sample) -> dict[str, Any]:
    design = sample.design
    used = design.included & np.isfinite(sample.data.values).any(axis=1)
    covariates = []
    for name, values in design.table.items():
        if levels := design.levels(name):
            counts = (f"{(values == level).sum()} {level_name(level)}" for level in levels)
            covariates.append(f"{name}: {', '.join(counts)} (reference {level_name(levels[0])})")
        else:
            covariates.append(f"{name}: {values.min():.4g} to {values.max():.4g}")
    return {
        "people": len(set(sample.data.people[used])),
        "visits": int(used.sum()),
        "terms": design.names[1:],
        "effect": None if sample.effect is None else design.names[sample.effect],
        "covariates": covariates,
    }


def _log_sample(sample: Sample, settings: Settings) -> None:
    model = _describe_model(sample)
    message = "Model: metric ~ %s, on %d people (%d visits) and %d metrics"
    metrics = sample.data.cells.metric.nunique()
    logger.info(message, settings.group.formula, model["people"], model["visits"], metrics)
    for text in sample.assumptions:
        logger.info("%s", text)
    for text in sample.warnings:
        logger.warning("%s", text)
    whole, partial = [], []
    for visit, rows in sample.exclusions.rows.items():
        reason = next((row[-1] for row in rows if row[:-1] == (ALL,) * 4), None)
        if reason is None:
            partial.append(str(visit))
        else:
            whole.append(f"{visit} ({reason})")
    if whole:
        logger.warning("Left out: %s", listing(whole, 20))
    if partial:
        logger.info("Some values are missing or left out for %s", listing(partial))


def _read_sample(settings: Settings) -> Sample:
    options, chosen = settings.group, settings.inputs
    has_terms = bool(parse_formula(options.formula))
    cohort = read_cohort(settings.output_dir, chosen.participant_label, chosen.session_label)
    visits = [visit.id for visit in cohort.visits]
    path = options.participants or settings.bids_dir / "participants.tsv"
    if options.participants or path.exists() or has_terms:
        covariates = read_participants(path, settings.bids_dir, visits)
    else:
        nothing: dict[VisitId, dict[str, Any]] = {visit: {} for visit in visits}
        covariates = Covariates(path, (), values=nothing, reasons=nothing, notes=(), subjects=())
    is_everyone = not chosen.participant_label and not chosen.session_label
    return prepare_sample(cohort, covariates, options, is_everyone)


def _analyse(outputs: GroupOutputs, sample: Sample, settings: Settings) -> None:
    regions.write_regression(outputs, sample, settings.group)
    regions.write_subfield_comparison(outputs, sample.without_outliers)
    regions.write_reliability(outputs, sample, settings.group)
    MapAnalyses(outputs, sample, settings).write_all()
    visits.write_cohort_table(outputs, sample)
    visits.write_quality_table(outputs, sample)
    outputs.table(sample.exclusions.table(), "stats", "exclusions", "Who was left out, and why.")
    outputs.finish(
        {
            "metadata": outputs.metadata,
            "model": _describe_model(sample),
            "assumptions": sample.assumptions,
        }
    )


def run_group(settings: Settings) -> None:
    """Analyse the output folder's visits, or only plan that, or only rebuild the report."""
    output_dir = settings.output_dir
    if settings.execution.reports_only and not settings.execution.dry_run:
        write_group_report(output_dir, output_dir)
        logger.info("Wrote %s", output_dir / REPORT)
        return
    sample = _read_sample(settings)
    _log_sample(sample, settings)
    if settings.execution.dry_run:
        spaces = find_spaces(output_dir, [visit.id for visit in sample.cohort.visits])
        logger.info("Terms: %s", ", ".join(sample.design.names))
        logger.info("Unfolded spaces: %s", ", ".join(spaces) or "none")
        logger.info("A dry run: nothing was written.")
        return
    metadata = {
        "FormatVersion": FORMAT_VERSION,
        "SoftwareVersion": __version__,
        "Parameters": asdict(settings.group) | {"random_seed": settings.steps.random_seed},
        "Warnings": sample.warnings,
    }
    with replacing_group(output_dir) as staging:
        _analyse(GroupOutputs(staging, metadata), sample, settings)
        write_group_report(staging, output_dir)
    logger.info("Tables, maps and figures: %s", output_dir / FOLDER)
    logger.info("Report: %s", output_dir / REPORT)
