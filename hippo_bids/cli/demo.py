"""The ``hippo-bids-demo`` command: simulate a cohort, run both levels, check the findings."""

from __future__ import annotations

import logging
import sys
from argparse import ArgumentParser, Namespace
from collections.abc import Sequence
from contextlib import closing
from pathlib import Path

from hippo_bids.cli.demo_progress import GROUP_COST, SIMULATION_COST, TEMPLATE_COST, DemoProgress
from hippo_bids.cli.environment import forbid_telemetry, place_caches
from hippo_bids.settings import Settings
from hippo_bids.settings.general import absolute_path
from hippo_bids.settings.option import positive_int

logger = logging.getLogger(__name__)

_FEWEST_PEOPLE = 6
_SIGNIFICANCE = 0.05


def _parse(arguments: Sequence[str] | None) -> Namespace:
    parser = ArgumentParser(
        prog="hippo-bids-demo",
        description="Simulate a cohort with planted effects of age in OUTPUT_DIR/bids, and run "
        "both levels of hippo-bids into OUTPUT_DIR/derivatives.",
    )
    parser.add_argument("output_dir", metavar="OUTPUT_DIR", type=absolute_path)
    parser.add_argument(
        "--people", type=positive_int, default=8, metavar="N", help="cohort size (default: 8)"
    )
    parser.add_argument("--nprocs", type=positive_int, metavar="N", help="CPUs (default: all)")
    parsed = parser.parse_args(arguments)
    if parsed.people < _FEWEST_PEOPLE:
        parser.error(f"--people must be {_FEWEST_PEOPLE} or more for the effects to show")
    return parsed


def _simulate(bids_dir: Path, size: int, cpus: int, progress: DemoProgress) -> None:
    from hippo_bids.anatomy import segment_hippocampi
    from hippo_bids.core.errors import InputError
    from hippo_bids.core.threads import ordered_map
    from hippo_bids.io.bids.sidecars import read_json
    from hippo_bids.simulate.demo.cohort import DATASET_NAME, describe_cohort, write_person
    from hippo_bids.simulate.demo.head import TissueMaps

    if bids_dir.exists() and any(bids_dir.iterdir()):
        description = bids_dir / "dataset_description.json"
        is_demo = description.exists() and read_json(description).get("Name") == DATASET_NAME
        if not is_demo or len(list(bids_dir.glob("sub-*"))) > size:
            cause = "it already holds other data, which the demo will not overwrite"
            raise InputError(bids_dir, cause, "Choose an empty OUTPUT_DIR")
    progress.begin(f"Simulating {size} people")
    people = describe_cohort(bids_dir, size)
    template = TissueMaps.from_template()
    found = segment_hippocampi(template.t1w)
    sides = {hemi: side.segmentation for hemi, side in found.items()}
    progress.advance(TEMPLATE_COST)
    written = ordered_map(
        lambda one: write_person(bids_dir, one, template, sides), people, min(cpus, 4)
    )
    for person, _ in zip(people, written, strict=True):
        progress.advance(SIMULATION_COST, f"Simulated {bids_dir / str(person.visit)}")


def _run_levels(bids_dir: Path, derivatives: Path, cpus: int, progress: DemoProgress) -> bool:
    for level in ("participant", "group"):
        progress.begin(f"Running the {level} level")
        arguments = [str(bids_dir), str(derivatives), level, "--nprocs", str(cpus)]
        if progress.run([sys.executable, "-m", "hippo_bids", *arguments]):
            return False
    progress.advance(GROUP_COST)
    return True


def _effects_are_found(derivatives: Path) -> bool:
    from hippo_bids.io.formats.tsv import MISSING, read_tsv
    from hippo_bids.simulate.demo.cohort import PLANTED_EFFECTS

    rows = {
        (row["metric"], row["region"]): row
        for row in read_tsv(derivatives / "group/desc-regions_regression.tsv")
        if (row["hemi"], row["term"]) == ("mean", "age") and row["p"] != MISSING
    }
    verdicts = []
    for effect in PLANTED_EFFECTS:
        row = rows.get((effect.metric, effect.region), {})
        t, p = (float(row.get(column, "nan")) for column in ("t", "p"))
        verdicts.append(t * effect.lifetime_change > 0 and p < _SIGNIFICANCE)
        logger.info(
            "Planted effect: %s of %s %s with age. %s (t = %.1f, p = %.1g).",
            *(effect.metric, effect.region, "rises" if effect.lifetime_change > 0 else "falls"),
            *("Found" if verdicts[-1] else "NOT FOUND", t, p),
        )
    return all(verdicts)


def main(arguments: Sequence[str] | None = None) -> int:
    """Returns 0 if both levels ran and every planted effect was found."""
    parsed = _parse(arguments)
    bids_dir, derivatives = parsed.output_dir / "bids", parsed.output_dir / "derivatives"
    forbid_telemetry()
    place_caches(Settings(bids_dir, derivatives))
    from hippo_bids.workflows.engine.allocator import reusing_memory
    from hippo_bids.workflows.engine.resources import available_cpus, limit_threads
    from hippo_bids.workflows.log import explain, log_to_console

    log_to_console(verbosity=0)
    cpus = parsed.nprocs or available_cpus()
    limit_threads(1)
    try:
        with closing(DemoProgress(parsed.people)) as progress:
            with reusing_memory():
                _simulate(bids_dir, parsed.people, cpus, progress)
            if not _run_levels(bids_dir, derivatives, cpus, progress):
                return 1
        found = _effects_are_found(derivatives)
    except KeyboardInterrupt:
        return 130
    except Exception as error:
        logger.error("%s", explain(error))
        return 1
    logger.info("Open %s", derivatives / "group.html")
    return 0 if found else 1
