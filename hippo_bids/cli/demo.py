"""The ``hippo-bids-demo`` command: simulate a cohort, run both levels, check the findings."""

from __future__ import annotations

import logging
import subprocess
import sys
from argparse import ArgumentParser, Namespace
from collections.abc import Sequence
from functools import partial
from pathlib import Path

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


def _simulate(bids_dir: Path, size: int, cpus: int) -> None:
    from hippo_bids.anatomy import segment_hippocampi
    from hippo_bids.core.errors import InputError
    from hippo_bids.core.threads import ordered_map
    from hippo_bids.io.bids.sidecars import read_json
    from hippo_bids.simulate.demo.cohort import DATASET_NAME, describe_cohort, write_person
    from hippo_bids.simulate.demo.head import Head

    if bids_dir.exists() and any(bids_dir.iterdir()):
        description = bids_dir / "dataset_description.json"
        is_demo = description.exists() and read_json(description).get("Name") == DATASET_NAME
        if not is_demo or len(list(bids_dir.glob("sub-*"))) > size:
            cause = "it already holds other data, which the demo will not overwrite"
            raise InputError(bids_dir, cause, "Choose an empty OUTPUT_DIR")
    logger.info("Simulating %d people in %s", size, bids_dir)
    people = describe_cohort(bids_dir, size)
    template = Head.from_template()
    sides = {hemi: side.segmentation for hemi, side in segment_hippocampi(template.t1w).items()}
    write = partial(write_person, bids_dir, template=template, segmentations=sides)
    list(ordered_map(write, people, min(cpus, 4)))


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
            "Planted: %s of %s %s with age. %s (t = %.1f, p = %.1g).",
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
    from hippo_bids.workflows.engine.resources import available_cpus, limit_threads
    from hippo_bids.workflows.log import explain, log_to_console

    log_to_console(verbosity=0)
    cpus = parsed.nprocs or available_cpus()
    limit_threads(1)
    try:
        _simulate(bids_dir, parsed.people, cpus)
        for level in ("participant", "group"):
            command = ["hippo_bids", bids_dir, derivatives, level, "--nprocs", str(cpus)]
            if subprocess.run([sys.executable, "-m", *command]).returncode:
                return 1
        found = _effects_are_found(derivatives)
    except KeyboardInterrupt:
        return 130
    except Exception as error:
        logger.error("%s", explain(error))
        return 1
    logger.info("Open %s", derivatives / "group.html")
    return 0 if found else 1
