"""The ``hippo-bids`` command."""

from __future__ import annotations

import gc
import logging
import shlex
import signal
import sys
from collections.abc import Sequence
from types import FrameType

from hippo_bids import __version__
from hippo_bids.cli.environment import collect_garbage_seldom, forbid_telemetry, place_caches
from hippo_bids.cli.parser import parse_settings
from hippo_bids.settings import Settings

logger = logging.getLogger(__name__)


class _Stopped(BaseException):
    """Raised by a signal; not an Exception, so that a stage does not take it for its failure."""


def _run(settings: Settings, command: str) -> int:
    # Imported late, so that --help is quick and the environment is set first.
    from hippo_bids.io.derivatives.dataset import check_folders, new_log_path, prepare_output
    from hippo_bids.workflows.log import log_to_file

    check_folders(settings)
    if not settings.execution.dry_run:
        prepare_output(settings)
        place_caches(settings)
        log_to_file(new_log_path(settings))
    logger.info("hippo-bids %s", __version__)
    logger.debug("Command: %s", command)
    if settings.analysis_level == "participant":
        from hippo_bids.workflows.run import run_participants

        return 0 if run_participants(settings) else 1

    from hippo_bids.workflows.engine.resources import available_cpus, limit_threads
    from hippo_bids.workflows.group import run_group

    limit_threads(settings.execution.omp_nthreads or settings.execution.nprocs or available_cpus())
    run_group(settings, settings.execution.nprocs or available_cpus())
    return 0


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command and return its exit status."""
    arguments = sys.argv[1:] if arguments is None else arguments
    settings = parse_settings(arguments)
    forbid_telemetry()
    collect_garbage_seldom()
    from hippo_bids.workflows.log import explain, log_to_console

    log_to_console(settings.execution.verbose)
    received: list[int] = []

    def stop(signal_number: int, _frame: FrameType | None) -> None:
        received.append(signal_number)
        raise _Stopped

    for stop_signal in (signal.SIGINT, signal.SIGTERM):
        signal.signal(stop_signal, stop)
    try:
        return _run(settings, shlex.join(["hippo-bids", *arguments]))
    except (_Stopped, Exception) as error:
        # Nipype turns whatever is raised inside a node into an error of its own.
        if received:
            name = signal.Signals(received[0]).name
            logger.error("Stopped by %s. The same command resumes the run.", name)
            return 128 + received[0]
        logger.error("%s", explain(error, [settings.output_dir, settings.work_dir]))
        return 1
    finally:
        # Otherwise the interpreter walks every object of every library once more as it exits.
        gc.freeze()
