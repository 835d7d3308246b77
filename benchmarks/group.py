"""Time and memory of the group level on simulated cohorts of 100 and 1,000 with 30 metrics.

Everyone has a regions table of their own. The maps and profiles, which are slow to simulate, are
links to those of 25 people; each is read and fitted all the same. The peer is a loop over
statsmodels' OLS, timed on a sample of vertices and scaled to all the fits.
"""

from __future__ import annotations

import argparse
import itertools
import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np
import statsmodels.api as sm
from common import HIPPO_BIDS, run_measured, show, timed

from hippo_bids.simulate.cohort_tables import CohortPlan, write_cohort_derivatives

MAPS = CohortPlan(people=25, metrics=30)
# People, and how many of them were scanned twice.
COHORTS = ((100, 0), (1000, 0), (1000, 50))


def simulate(root: Path, pool: Path, people: int, rescanned: int) -> None:
    plan = replace(MAPS, people=people, rescanned=rescanned, grid=None)
    write_cohort_derivatives(root / "bids", root / "out", plan)
    tables = sorted((root / "out").rglob("*_desc-regions_stats.tsv"))
    for table, donor in zip(tables, itertools.cycle(sorted(pool.glob("sub-*")))):
        visit = table.name.partition("_desc")[0]
        (table.parent / "anat").mkdir()
        for path in (donor / "anat").iterdir():
            (table.parent / "anat" / path.name.replace(donor.name, visit)).hardlink_to(path)


def peer_seconds(people: int) -> float:
    generator = np.random.default_rng(0)
    design = sm.add_constant(generator.normal(size=(people, 2)))
    sample = generator.normal(size=(500, people))
    _, seconds = timed(lambda: [sm.OLS(y, design).fit().pvalues for y in sample])
    return seconds / len(sample) * 3 * MAPS.metrics * np.prod(MAPS.grid)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--keep", type=Path, help="keep the cohorts here, and reuse them")
    parser.add_argument("--prepare", action="store_true", help="only simulate the cohorts")
    arguments = parser.parse_args()
    rows = []
    with tempfile.TemporaryDirectory() as scratch:
        folder = arguments.keep or Path(scratch)
        if not (folder / "pool").exists():
            write_cohort_derivatives(folder / "pool-bids", folder / "pool", MAPS)
        for people, rescanned in COHORTS:
            root = folder / f"{people}-{rescanned}"
            if not root.exists():
                simulate(root, folder / "pool", people, rescanned)
            if not arguments.prepare:
                run = run_measured([*HIPPO_BIDS, root / "bids", root / "out", "group"])
                ratio = "" if rescanned else peer_seconds(people) / run.seconds
                rows.append((people, rescanned, run.seconds, run.cpu_seconds, run.peak_gb, ratio))
    if rows:
        header = ("people", "rescanned", "seconds", "CPU seconds", "peak GB", "peer's fits / ours")
        show([header, *rows, ("target", "", "< 180", "", "< 4")])
        print(
            f"Ten times the people took {rows[1][2] / rows[0][2]:.1f} times as long (at most 10)."
        )


if __name__ == "__main__":
    main()
