"""The tables and figures by region."""

from __future__ import annotations

import logging

from hippo_bids.core.regions import PARTS, WHOLE
from hippo_bids.io.derivatives.group_outputs import GroupOutputs
from hippo_bids.reports.group import plots
from hippo_bids.reports.group.panels import draw_panels
from hippo_bids.settings.group import GroupOptions
from hippo_bids.stats import regional, reliability
from hippo_bids.stats.cells import MEAN, NONE, Regional
from hippo_bids.stats.cohort import fit_regions, repeated_pairs
from hippo_bids.stats.outcome import outcome_table
from hippo_bids.stats.sample import Sample
from hippo_bids.workflows.group.effect_figures import draw_effect, is_leading

logger = logging.getLogger(__name__)


def write_regression(outputs: GroupOutputs, sample: Sample, options: GroupOptions) -> None:
    found, scores = fit_regions(sample, options), None
    for text in found.warnings:
        logger.warning("%s", text)
    sample.warnings.extend(found.warnings)
    if options.outcome:
        scores = outcome_table(sample, options.outcome, options.fdr_family == "metric")
    for table, suffix, desc, description in (
        (found.regression, "regression", "regions", "The model of every metric, region and side."),
        (found.anova, "stats", "anova", "The overall F of each term."),
        (found.means, "stats", "adjusted", "The adjusted mean of each category."),
        (found.contrasts, "regression", "contrasts", "Differences of adjusted means, and slopes."),
        (found.sides, "regression", "sides", "The model of one side less the other, paired."),
        (scores, "regression", "outcome", "The score, predicted from each measure in turn."),
        (found.quadratic, "regression", "quadratic", "The model with age^2, against that without."),
        (found.slopes, "stats", "slopes", "The effect between regions, sides and acquisitions."),
    ):
        outputs.table(table, suffix, desc, description)
    draw_effect(outputs, found, sample.models)


def write_subfield_comparison(outputs: GroupOutputs, data: Regional) -> None:
    if data.cells.empty:
        return
    summary, tukey = regional.summary_table(data), regional.tukey_table(data)
    outputs.table(summary, "stats", "summary", "The spread of every measure over people.")
    description = "Tukey's HSD between subfields, and between head, body and tail."
    outputs.table(tukey, "stats", "tukey", description)
    if tukey is None:
        return
    for is_part, title in ((False, "Subfields"), (True, "Parts")):
        pairs = tukey[tukey.region.isin(PARTS.values()) == is_part]
        pairs = pairs[is_leading(pairs, ["metric", "acq"])]
        panels = []
        for (metric, acq, hemi), tests in pairs.groupby(["metric", "acq", "hemi"], sort=False):
            chosen = (summary.metric == metric) & (summary.acq == acq) & (summary.hemi == hemi)
            rows = summary[chosen & summary.region.isin([*tests.region, *tests.other_region])]
            differing = f"{(tests.p_tukey < plots.ALPHA).sum()} of {len(tests)} pairs differ"
            panels.append(plots.box_panel(rows, differing + ("" if hemi == MEAN else f", {hemi}")))
        if panels:
            outputs.figure(draw_panels(title, panels), "boxes", title, "boxplot")


def write_reliability(outputs: GroupOutputs, sample: Sample, options: GroupOptions) -> None:
    pairs = repeated_pairs(sample, options)
    table = reliability.reliability_table(sample.used, pairs)
    description = "CV, ICC and limits of agreement, between rescans and between acquisitions."
    outputs.table(table, "stats", "reliability", description)
    if table is None:
        return
    whole = table[(table.region == WHOLE) | (table.hemi == NONE)]
    shown = whole[is_leading(whole, ["comparison", "metric", "acq", "other_acq"])]
    for comparison, rows in shown.groupby("comparison", sort=False):
        panels = [
            plots.bland_altman_panel(row, pairs[row.Index].first, pairs[row.Index].second)
            for row in rows.itertuples()
        ]
        title = "Scan and rescan" if comparison == reliability.RESCAN else "Between acquisitions"
        outputs.figure(draw_panels(title, panels), "agreement", title, "blandaltman")
