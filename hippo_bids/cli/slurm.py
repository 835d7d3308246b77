"""The ``hippo-bids-slurm`` command: write a job array, and the group level as a dependent job."""

from __future__ import annotations

import logging
import re
import shlex
from argparse import ArgumentParser, ArgumentTypeError, Namespace
from collections.abc import Sequence
from dataclasses import replace

from hippo_bids.cli.environment import forbid_telemetry
from hippo_bids.cli.parser import parse_settings
from hippo_bids.cli.slurm_scripts import Cluster, write_scripts
from hippo_bids.core.errors import HippoBidsError, InputError
from hippo_bids.settings import Settings
from hippo_bids.settings.general import absolute_path
from hippo_bids.settings.option import positive_int

logger = logging.getLogger(__name__)

_DEFAULT_CPUS = 2
_LEAST_MEMORY_MB = 2048


def _time_limit(text: str) -> str:
    if not re.fullmatch(r"(\d+-)?\d+(:\d+){0,2}", text):
        raise ArgumentTypeError(f"'{text}' is not a SLURM time, such as 90 or 2:00:00")
    return text


def _sbatch_option(text: str) -> str:
    if not re.fullmatch(r"-.+", text):
        raise ArgumentTypeError(f"'{text}' is not an option of sbatch, such as --partition=short")
    return text


def _build_parser() -> ArgumentParser:
    parser = ArgumentParser(
        prog="hippo-bids-slurm",
        usage="%(prog)s BIDS_DIR OUTPUT_DIR [options] [options of hippo-bids]",
        description="Write a SLURM job array with one participant per task, the group level as a "
        "job that waits for it, and submit.sh, which submits both.",
        epilog=f"Every other option goes to hippo-bids. --nprocs (default: {_DEFAULT_CPUS}) and "
        "--mem (default: from the size of the scans) are what each task asks SLURM for.",
        allow_abbrev=False,
    )
    add = parser.add_argument
    add("bids_dir", metavar="BIDS_DIR", help="the raw dataset")
    add("output_dir", metavar="OUTPUT_DIR", help="folder for the derivatives")
    add(
        "--scripts",
        metavar="DIR",
        type=absolute_path,
        help="folder for the scripts and the jobs' logs (default: OUTPUT_DIR/code/slurm)",
    )
    add(
        "--apptainer",
        "--singularity",
        metavar="IMAGE",
        type=absolute_path,
        help="run this image with Apptainer or Singularity (default: this installation)",
    )
    add(
        "--time",
        type=_time_limit,
        default="2:00:00",
        help="time limit of a task (default: 2:00:00)",
    )
    add(
        "--max-running",
        metavar="N",
        type=positive_int,
        help="most tasks that run at once (default: no limit)",
    )
    add(
        "--sbatch",
        metavar="OPTION",
        action="append",
        default=[],
        type=_sbatch_option,
        help="a further #SBATCH line, as in --sbatch=--partition=short; repeatable",
    )
    add(
        "--setup",
        metavar="COMMAND",
        action="append",
        default=[],
        help="a shell line that each job runs first, as in 'module load apptainer'; repeatable",
    )
    add("--no-group", action="store_true", help="leave the group level out")
    return parser


def _plan(settings: Settings) -> tuple[list[str], float]:
    """The participants and the largest step's memory in GB. Reports bad input before queueing."""
    from hippo_bids.io.discovery import find_participants
    from hippo_bids.workflows.planning import plan_participant

    plans = [plan_participant(subject, settings) for subject in find_participants(settings)]
    for error in dict.fromkeys(error for plan in plans for error in plan.errors):
        logger.warning("%s", error)
    needs_gb = [
        stage.memory_gb
        for plan in plans
        if not plan.refusals
        for visit in plan.visits
        for stage in visit.stages.values()
        if stage.runs
    ]
    if not needs_gb:
        raise HippoBidsError("No participant can be processed, so no scripts were written.")
    return [plan.subject for plan in plans], max(needs_gb)


def _write(own: Namespace, settings: Settings) -> None:
    from hippo_bids.io.derivatives.dataset import check_folders
    from hippo_bids.workflows.engine.cluster import job_memory_mb

    check_folders(settings)
    if own.apptainer and not own.apptainer.exists():
        remedy = "Build it first; in a container, bind its folder too"
        raise InputError(own.apptainer, "this image does not exist", remedy)
    subjects, largest_gb = _plan(settings)
    execution = settings.execution
    cluster = Cluster(
        cpus=execution.nprocs or max(_DEFAULT_CPUS, execution.omp_nthreads or 1),
        # The main process waits beside its workers.
        memory_mb=round(execution.mem or max(_LEAST_MEMORY_MB, job_memory_mb(largest_gb + 0.3))),
        time_limit=own.time,
        max_running=own.max_running,
        sbatch_options=own.sbatch,
        setup_lines=own.setup,
        image=own.apptainer,
    )
    # The jobs read their allocation from SLURM, so that editing a script's header is enough.
    settings = replace(settings, execution=replace(execution, nprocs=None, mem=None))
    folder = own.scripts or settings.output_dir / "code/slurm"
    submit = write_scripts(folder, settings, subjects, cluster, with_group=not own.no_group)
    message = "Wrote %d task(s) of %d CPU(s) and %d MB each. Submit with:\n  bash %s"
    logger.info(message, len(subjects), cluster.cpus, cluster.memory_mb, shlex.quote(str(submit)))


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command and return its exit status."""
    parser = _build_parser()
    own, others = parser.parse_known_args(arguments)
    if others[:1] in (["participant"], ["group"]):
        parser.error("give no level: the scripts run both, unless --no-group is given")
    settings = parse_settings([own.bids_dir, own.output_dir, "participant", *others])
    for name in ("use_plugin", "dry_run", "reports_only"):
        if getattr(settings.execution, name):
            parser.error(f"--{name.replace('_', '-')} is for hippo-bids itself, not for an array")
    forbid_telemetry()
    from hippo_bids.workflows.log import explain, log_to_console

    log_to_console(settings.execution.verbose)
    try:
        _write(own, settings)
    except Exception as error:
        logger.error("%s", explain(error, [own.scripts or settings.output_dir]))
        return 1
    return 0


if __name__ == "__main__":
    raise SystemExit(main())
