"""The tables and figures by region."""

from __future__ import annotations

import logging

from hippo_bids.core.regions import PARTS, WHOLE
from hippo_bids.io.derivatives.group_outputs import GroupOutputs
from hippo_bids.reports.group import plots
from hippo_bids.reports.group.findings import MEASURE, is_leading
from hippo_bids.reports.group.panels import draw_panels
from hippo_bids.reports.words import metric_label, metric_title
from hippo_bids.settings.group import GroupOptions
from hippo_bids.stats import regional, reliability
from hippo_bids.stats.cells import NONE, Regional
from hippo_bids.stats.cohort import fit_regions, repeated_pairs
from hippo_bids.stats.outcome import outcome_table
from hippo_bids.stats.sample import Sample
from hippo_bids.workflows.group.effect_figures import draw_effect
from hippo_bids.workflows.group.figures import save, visit_names

logger = logging.getLogger(__name__)


def write_regression(
    outputs: GroupOutputs, sample: Sample, options: GroupOptions
) -> list[list[str]]:
    """Returns the effect's findings that the regions' cores do not share."""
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
        (
            found.sides,
            "regression",
            "sides",
            "The model of the paired difference between the sides.",
        ),
        (scores, "regression", "outcome", "The score, predicted from each measure in turn."),
        (
            found.quadratic,
            "regression",
            "quadratic",
            "The comparison of the models with and without age^2.",
        ),
        (
            found.slopes,
            "stats",
            "slopes",
            "Comparisons of the effect between regions, sides and acquisitions.",
        ),
    ):
        outputs.table(table, suffix, desc, description)
    draw_effect(outputs, found, sample)
    if (absent := found.not_in_core) is None:
        return []
    return absent[absent.term == sample.models.effect][[*MEASURE, "hemi"]].to_numpy().tolist()


def write_subfield_comparison(outputs: GroupOutputs, data: Regional) -> None:
    if data.cells.empty:
        return
    summary, tukey = regional.summary_table(data), regional.tukey_table(data)
    outputs.table(
        summary, "stats", "summary", "Descriptive statistics of every measure across participants."
    )
    description = "Tukey's HSD between subfields, and between head, body and tail."
    outputs.table(tukey, "stats", "tukey", description)
    if tukey is None:
        return
    pairs = tukey[is_leading(tukey, ["metric", "acq"])]
    spreads = dict(iter(summary.groupby(["metric", "acq", "hemi"], sort=False)))
    for (metric, acq), own in pairs.groupby(["metric", "acq"], sort=False):
        panels = []
        for (is_part, hemi), tests in own.groupby([own.region.isin(PARTS.values()), "hemi"]):
            rows = spreads[metric, acq, hemi]
            rows = rows[rows.region.isin([*tests.region, *tests.other_region])]
            differing = f"{(tests.p_tukey < plots.ALPHA).sum()} of {len(tests)} pairs differ"
            kind = plots.place_title("Parts" if is_part else "Subfields", hemi)
            panels.append(plots.box_panel(rows, kind, differing))
        drawing = draw_panels(metric_title(metric, acq), panels)
        save(outputs, drawing, "boxes", metric_label(metric, acq), "boxplot")


def write_reliability(outputs: GroupOutputs, sample: Sample, options: GroupOptions) -> None:
    pairs = repeated_pairs(sample, options)
    table = reliability.reliability_table(sample.used, pairs)
    description = "CV, ICC and limits of agreement, between rescans and between acquisitions."
    outputs.table(table, "stats", "reliability", description)
    if table is None:
        return
    whole = table[(table.region == WHOLE) | (table.hemi == NONE)]
    keys = ["comparison", "metric", "acq", "other_acq"]
    shown = whole[is_leading(whole, keys)]
    for (_, metric, acq, other), rows in shown.groupby(keys, sort=False):
        panels = [
            plots.bland_altman_panel(row, own.first, own.second, own.visits)
            for row in rows.itertuples()
            for own in [pairs[row.Index]]
        ]
        kind = "scan and rescan" if other == NONE else f"against {other}"
        drawing = draw_panels(
            f"{metric_title(metric, acq)}, {kind}", panels, names=visit_names(sample)
        )
        save(outputs, drawing, "agreement", f"{metric_label(metric, acq)} {kind}", "blandaltman")
