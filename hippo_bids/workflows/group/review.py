"""Writing qc.html."""

from __future__ import annotations

import logging
from collections.abc import Mapping, Sequence
from dataclasses import asdict
from typing import Any

import numpy as np

from hippo_bids.core.cohort import Cohort, Rejection
from hippo_bids.core.visit_id import VisitId
from hippo_bids.io.derivatives.group_outputs import Analysis
from hippo_bids.reports.review import write_review_page
from hippo_bids.settings import Settings
from hippo_bids.stats.doubts import notable_doubts, rank_visits
from hippo_bids.stats.sample import Sample
from hippo_bids.stats.screening import REJECTABLE_STAGES

logger = logging.getLogger(__name__)


def review_facts(sample: Sample | None, rejections: Sequence[Rejection]) -> dict[str, Any]:
    """What the page takes from a run besides the cohort, as the group's record keeps it."""
    far = []
    if sample is not None:
        rows = sample.farthest[sample.farthest.is_far].sort_values("z", key=abs, ascending=False)
        far = [
            {"visit": str(sample.cohort.visits[row].id), "measure": measure, "z": z}
            for row, measure, z in rows[["measure", "z"]].itertuples()
        ]
    return {"far": far, "rejections": list(map(asdict, rejections))}


def write_review(settings: Settings, cohort: Cohort, facts: Mapping[str, Any]) -> None:
    ranked = rank_visits(cohort, facts.get("far", ()))
    # Sorted, since the order of the columns depends on who else is in the cohort.
    results = {
        visit.id: np.sort(values[np.isfinite(values)]).tobytes()
        for visit, values in zip(cohort.visits, cohort.values, strict=True)
    }
    rejections = [
        Rejection(**item | {"visit": VisitId(**item["visit"])})
        for item in facts.get("rejections", ())
    ]
    path = settings.output_dir / Analysis(settings.group.analysis).review
    told = {visit: notable_doubts(doubts) for visit, doubts in ranked.items()}
    write_review_page(path, told, results, rejections, REJECTABLE_STAGES)
    logger.info("Quality control, the most doubtful first: %s", path)
