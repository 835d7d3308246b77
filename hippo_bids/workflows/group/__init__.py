"""The group level from start to end."""

from __future__ import annotations

import logging
from collections.abc import Sequence
from dataclasses import asdict
from itertools import compress
from typing import Any

from hippo_bids import __version__
from hippo_bids.core.cohort import Cohort, Rejection
from hippo_bids.core.errors import InputError
from hippo_bids.core.text import listing
from hippo_bids.io.derivatives.cohort_maps import find_spaces
from hippo_bids.io.derivatives.group_outputs import (
    Analysis,
    GroupOutputs,
    read_group_record,
    replacing_group,
)
from hippo_bids.io.derivatives.versions import FORMAT_VERSION
from hippo_bids.reports.group.page import write_group_report
from hippo_bids.settings import Settings
from hippo_bids.stats.cautions import metric_caveats
from hippo_bids.stats.cells import Regional
from hippo_bids.stats.combat import harmonise_sample
from hippo_bids.stats.formula import parse_formula
from hippo_bids.stats.hypotheses import parse_contrast
from hippo_bids.stats.outcome import outcome_model
from hippo_bids.stats.sample import Sample
from hippo_bids.stats.screening import ALL
from hippo_bids.workflows.group import regions, visits
from hippo_bids.workflows.group.centiles import CentileFiles
from hippo_bids.workflows.group.connectivity import write_connectivity
from hippo_bids.workflows.group.figures import visit_names
from hippo_bids.workflows.group.inputs import read_excluded, read_results, read_sample
from hippo_bids.workflows.group.review import review_facts, write_review
from hippo_bids.workflows.group.surfaces import MapAnalyses

__all__ = ["run_group"]

logger = logging.getLogger(__name__)


def _describe_model(sample: Sample) -> dict[str, Any]:
    models = sample.models
    model, design = models.full, models.full.design
    used = design.included & sample.data.has_values
    covariates = []
    for name in design.predictors:
        values, labels = design.table[name], design.level_labels(name)
        if levels := design.levels(name):
            counts = (f"{(values == x).sum()} {s}" for x, s in zip(levels, labels, strict=True))
            covariates.append(f"{name}: {', '.join(counts)} (reference {labels[0]})")
        else:
            covariates.append(f"{name}: {values.min():.4g} to {values.max():.4g}")
    return {
        "formula": model.formula.text,
        "people": len(set(sample.data.people[used])),
        "visits": int(used.sum()),
        "terms": design.names[1:],
        "labels": dict(zip(design.names, design.labels, strict=True)),
        "effect": models.effect,
        "effect_term": models.effect_term,
        "effect_parts": design.parts(models.effect),
        "effect_held": design.held_for(models.effect),
        "covariates": covariates,
        "slope": None if model.robust else model.slope_name,
        "groups": list(model.groups),
        "flips": model.blocks is not None,
        "icv_for_sizes": models.other is not model,
    }


def _log_sample(sample: Sample) -> None:
    model = _describe_model(sample)
    message = "Model: metric ~ %s, on %d people (%d visits) and %d metrics"
    metrics = sample.chosen.cells.metric.nunique()
    logger.info(message, model["formula"], model["people"], model["visits"], metrics)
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


def _log_plan(sample: Sample, settings: Settings) -> None:
    design, options = sample.models.full.design, settings.group
    for text in options.contrast:
        parse_contrast(text, design)
    if options.outcome:
        name = sample.predictors.column(options.outcome, "--outcome")
        outcome_model(sample.models.full, sample, name)
    spaces = find_spaces(settings.output_dir, [visit.id for visit in sample.cohort.visits])
    terms = zip(design.names, design.labels, strict=True)
    logger.info("Terms: %s", ", ".join(a if a == b else f"{a} = {b}" for a, b in terms))
    logger.info("Unfolded spaces: %s", ", ".join(spaces) or "none")
    logger.info("A dry run: nothing was written.")


def _analyse(
    outputs: GroupOutputs,
    sample: Sample,
    settings: Settings,
    centiles: CentileFiles | None,
    harmonised: Regional | None,
    review: dict[str, Any],
    threads: int,
) -> None:
    visits.write_demographics(outputs, sample)
    not_in_core = regions.write_regression(outputs, sample, settings.group)
    regions.write_subfield_comparison(outputs, sample.without_outliers)
    regions.write_reliability(outputs, sample, settings.group)
    write_connectivity(outputs, sample, settings)
    facts = {
        "centiles": centiles.write_regions(outputs) if centiles else None,
        "visits": visit_names(sample),
        "not_in_core": not_in_core,
        "review": review,
    }
    MapAnalyses(outputs, sample, settings, centiles, threads).write_all()
    if centiles:
        centiles.write_model(outputs)
    visits.write_cohort_table(outputs, sample)
    if harmonised:
        visits.write_harmonised_table(outputs, sample, harmonised)
    visits.write_quality_table(outputs, sample)
    outputs.table(sample.exclusions.table(), "stats", "exclusions", "Who was left out, and why.")
    model = {"model": _describe_model(sample), "assumptions": sample.assumptions}
    outputs.finish({"metadata": outputs.metadata, **model, **facts})


def _rebuild_pages(settings: Settings) -> None:
    output_dir, analysis = settings.output_dir, Analysis(settings.group.analysis)
    write_group_report(output_dir, output_dir, analysis)
    logger.info("Wrote %s", output_dir / analysis.report)
    try:
        cohort = read_results(settings)
    except InputError as error:
        logger.warning("%s was not rebuilt. %s", analysis.review, error)
    else:
        write_review(settings, cohort, read_group_record(output_dir, analysis).get("review", {}))


def _sample_or_review(
    settings: Settings, cohort: Cohort, rejections: Sequence[Rejection]
) -> Sample:
    """Prepare the sample. If that fails, still write qc.html, unless it already exists."""
    try:
        return read_sample(settings, cohort, rejections)
    except InputError:
        page = settings.output_dir / Analysis(settings.group.analysis).review
        if not settings.execution.dry_run and not page.exists():
            write_review(settings, cohort, review_facts(None, rejections))
        raise


def run_group(settings: Settings, threads: int = 1) -> None:
    """Analyse the output folder's visits, or only plan that, or only write the pages.

    Parameters
    ----------
    settings
        The settings of the run, as the command line gives them.
    threads
        The number of threads, which does not change the results.
    """
    output_dir, options = settings.output_dir, settings.group
    analysis = Analysis(options.analysis)
    if settings.execution.reports_only and not (settings.execution.dry_run or options.qc_only):
        _rebuild_pages(settings)
        return
    parse_formula(options.formula)
    cohort = read_results(settings)
    rejections = read_excluded(settings, cohort)
    if options.qc_only:
        if settings.execution.dry_run:
            logger.info("A dry run: %s was not written.", analysis.review)
        else:
            write_review(settings, cohort, review_facts(None, rejections))
        return
    sample, centiles, harmonised = _sample_or_review(settings, cohort, rejections), None, None
    if options.normative or options.normative_model:
        centiles = CentileFiles(sample, options)
        sample.warnings.extend(centiles.warnings)
    if options.harmonise:
        harmonised, warnings = harmonise_sample(sample)
        sample.warnings.extend(warnings)
    _log_sample(sample)
    if settings.execution.dry_run:
        _log_plan(sample, settings)
        return
    used = list(compress(sample.cohort.visits, sample.models.other.design.included))
    metadata = {
        "FormatVersion": FORMAT_VERSION,
        "SoftwareVersion": __version__,
        "Parameters": asdict(options)
        | {
            "random_seed": settings.steps.random_seed,
            "session_order": settings.inputs.session_order,
        },
        "Warnings": sample.warnings,
        "MetricWarnings": metric_caveats(
            used, list(sample.chosen.cells.metric.unique()), options.keep_flagged
        ),
    }
    review = review_facts(sample, rejections)
    with replacing_group(output_dir, analysis) as staging:
        outputs = GroupOutputs(staging, analysis, metadata)
        _analyse(outputs, sample, settings, centiles, harmonised, review, threads)
        write_group_report(staging, output_dir, analysis)
    write_review(settings, cohort, review)
    logger.info("Tables, maps and figures: %s", output_dir / analysis.folder)
    logger.info("Report: %s", output_dir / analysis.report)
