"""Time and memory of the group level on simulated cohorts of 100 and 1,000 with 30 metrics.

The peer is a loop over statsmodels' OLS, timed on a sample of vertices and scaled to all the fits.
"""

from __future__ import annotations

import argparse
import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np
import statsmodels.api as sm
from common import HIPPO_BIDS, run_measured, show, timed

from hippo_bids.simulate.cohort_tables import CohortPlan, write_cohort_derivatives

PLANS = {
    "armm": CohortPlan(metrics=30),
    "rescans": CohortPlan(metrics=30, rescanned=50),
    # About the 7,262 vertices of HippUnfold's 0.5 mm surface.
    "hippunfold": CohortPlan(metrics=30, grid=(121, 60), space="hippunfold0p5mm", lamellae=False),
}


def peer_seconds(plan: CohortPlan) -> float:
    generator = np.random.default_rng(0)
    design = sm.add_constant(generator.normal(size=(plan.people, 2)))
    sample = generator.normal(size=(500, plan.people))
    _, seconds = timed(lambda: [sm.OLS(y, design).fit().pvalues for y in sample])
    return seconds / len(sample) * 3 * plan.metrics * np.prod(plan.grid)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cohort", nargs="?", choices=PLANS, default="armm")
    parser.add_argument("--keep", type=Path, help="keep the cohorts here, and reuse them")
    parser.add_argument("--prepare", action="store_true", help="only simulate the cohorts")
    arguments = parser.parse_args()
    rows, seconds = [("people", "seconds", "CPU seconds", "peak GB", "peer's fits / ours")], []
    with tempfile.TemporaryDirectory() as scratch:
        for people in (100, 1000):
            plan = replace(PLANS[arguments.cohort], people=people)
            root = (arguments.keep or Path(scratch)) / f"{arguments.cohort}-{people}"
            if not (root / "bids" / "participants.tsv").exists():
                write_cohort_derivatives(root / "bids", root / "out", plan)
            if arguments.prepare:
                continue
            run = run_measured([*HIPPO_BIDS, root / "bids", root / "out", "group"])
            ratio = peer_seconds(plan) / run.seconds
            rows.append((people, run.seconds, run.cpu_seconds, run.peak_gb, ratio))
            seconds.append(run.seconds)
    if seconds:
        show([*rows, ("target, 1000", "< 180", "", "< 4")])
        print(
            f"Ten times the people took {seconds[1] / seconds[0]:.1f} times as long (at most 10)."
        )


if __name__ == "__main__":
    main()
