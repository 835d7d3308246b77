"""Time and memory of the group level on simulated cohorts of 100 and 1,000 with 30 metrics.

Everyone has a regions table of their own. The maps and profiles, which are slow to simulate, are
links to those of 25 people; each is read and fitted all the same. The peer is a loop over
statsmodels' OLS or MixedLM, timed on a sample of vertices and scaled to all the fits. The
cohorts of one visit are also analysed by release 0.1.0.
"""

from __future__ import annotations

import argparse
import itertools
import json
import os
import shutil
import tempfile
import time
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
import statsmodels.api as sm
from common import HIPPO_BIDS, chosen_parts, extract_earlier_release, run_measured, show

from hippo_bids.simulate.cohort_tables import CohortPlan, write_cohort_derivatives

MAPS = CohortPlan(people=25, metrics=30, rescanned=25, follow_ups=2)
# People, the visits of each, and the formula.
COHORTS = {
    "small": (100, 1, "age + sex"),
    "large": (1000, 1, "age + sex"),
    "slopes": (1000, 3, "years * sex + age_baseline"),
}


def simulate(root: Path, pool: Path, people: int, visits: int) -> None:
    followed = {"rescanned": people * (visits > 1), "follow_ups": visits - 1}
    plan = replace(MAPS, people=people, grid=None, **followed)
    write_cohort_derivatives(root / "bids", root / "out", plan)
    tables = sorted((root / "out").rglob("*_desc-regions_stats.tsv"))
    donors = sorted(pool.glob("sub-*/ses-*" if visits > 1 else "sub-*/ses-1"))
    for table, donor in zip(tables, itertools.cycle(donors)):
        visit, given = table.name.partition("_desc")[0], f"{donor.parent.name}_{donor.name}"
        (table.parent / "anat").mkdir()
        for path in (donor / "anat").iterdir():
            (table.parent / "anat" / path.name.replace(given, visit)).hardlink_to(path)


def copy_as_format_1(root: Path, copy: Path) -> None:
    """Format 2 only adds to format 1, so release 0.1.0 reads it once the version is lowered."""
    shutil.rmtree(copy, ignore_errors=True)
    results = shutil.ignore_patterns("group*", "qc*", "logs", "dataset_description.json")
    shutil.copytree(root / "out", copy, copy_function=os.link, ignore=results)
    for path in copy.rglob("*_desc-regions_stats.json"):
        sidecar = json.loads(path.read_text()) | {"FormatVersion": 1}
        path.unlink()
        path.write_text(json.dumps(sidecar))


def peer_cpu_seconds(people: int, visits: int) -> float:
    generator = np.random.default_rng(0)
    person, years = np.repeat(np.arange(people), visits), np.tile(np.arange(visits), people)
    design = sm.add_constant(generator.normal(size=(len(person), 2 if visits == 1 else 4)))
    count, start = 500 if visits == 1 else 1, time.process_time()
    for y in generator.normal(size=(count, len(person))):
        if visits == 1:
            _ = sm.OLS(y, design).fit().pvalues
        else:
            level, rate = generator.normal(size=(2, people))[:, person]
            with warnings.catch_warnings(action="ignore"):
                sm.MixedLM(
                    y + 3 * level + rate * years, design, person, sm.add_constant(years)
                ).fit()
    return (time.process_time() - start) / count * 3 * MAPS.metrics * np.prod(MAPS.grid)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cohorts", nargs="*", help=f"of {', '.join(COHORTS)} (default: all)")
    parser.add_argument("--keep", type=Path, help="keep the cohorts here, and reuse them")
    parser.add_argument("--prepare", action="store_true", help="only simulate the cohorts")
    parser.add_argument("--nprocs", default=2, help="as the command's (default: 2)")
    arguments = parser.parse_args()
    rows = []
    with tempfile.TemporaryDirectory() as scratch:
        folder = (arguments.keep or Path(scratch)).resolve()
        if not (folder / "pool").exists():
            write_cohort_derivatives(folder / "pool-bids", folder / "pool", MAPS)
        for name in chosen_parts(COHORTS, arguments.cohorts):
            (people, visits, formula), root = COHORTS[name], folder / name
            if not root.exists():
                simulate(root, folder / "pool", people, visits)
            if not arguments.prepare:
                options = ["--formula", formula, "--nprocs", arguments.nprocs]
                command = [*HIPPO_BIDS, root / "bids", root / "out", "group", *options]
                peak_gb, run = run_measured(command).peak_gb, run_measured(command, memory=False)
                ratio = peer_cpu_seconds(people, visits) / run.cpu_seconds
                row = (people, visits, run.seconds, run.cpu_seconds, peak_gb, ratio)
                if visits == 1:
                    copy_as_format_1(root, root / "earlier")
                    command = [*HIPPO_BIDS, root / "bids", root / "earlier", "group", *options]
                    earlier = run_measured(
                        command, memory=False, cwd=extract_earlier_release(folder)
                    )
                    row += (earlier.seconds, run.seconds / earlier.seconds)
                rows.append(row)
    if rows:
        header = ("people", "visits", "seconds", "CPU seconds", "peak GB", "peer's fits / ours")
        header += ("0.1.0, seconds", "ours / 0.1.0")
        show([header, *rows, ("target", "", "< 180", "", "< 2", "", "", "< 0.5")])


if __name__ == "__main__":
    main()
