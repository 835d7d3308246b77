"""Progress on the console, everything in the log file, and errors as one message."""

from __future__ import annotations

import logging
import sys
from collections.abc import Sequence
from pathlib import Path

from hippo_bids.core.errors import HippoBidsError
from hippo_bids.workflows.disks import describe_disk_fault

_ours = logging.getLogger("hippo_bids")
_LIBRARY_LOGGERS = ("py.warnings", "nipype")


class _ConsoleFormatter(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        level = f"{record.levelname.lower()}: " if record.levelno >= logging.WARNING else ""
        return f"{self.formatTime(record, '%H:%M:%S')}  {level}{record.getMessage()}"


def log_to_console(verbosity: int) -> None:
    # A full disk is reported once, by the write that matters, not by every log line.
    logging.raiseExceptions = False
    logging.captureWarnings(True)
    progress, problems = logging.StreamHandler(sys.stdout), logging.StreamHandler(sys.stderr)
    progress.setLevel(logging.DEBUG if verbosity else logging.INFO)
    progress.addFilter(lambda record: record.levelno < logging.WARNING)
    problems.setLevel(logging.WARNING)
    for handler in (progress, problems):
        handler.setFormatter(_ConsoleFormatter())
    _ours.setLevel(logging.DEBUG)
    _ours.handlers, _ours.propagate = [progress, problems], False
    for name in _LIBRARY_LOGGERS:
        library = logging.getLogger(name)
        library.handlers = [progress, problems] if verbosity > 1 else [logging.NullHandler()]
        library.propagate = False


def log_to_file(path: Path) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    handler = logging.FileHandler(path, encoding="utf-8")
    handler.setFormatter(logging.Formatter("%(asctime)s %(levelname)s %(message)s"))
    _ours.setLevel(logging.DEBUG)
    for logger in (_ours, *map(logging.getLogger, _LIBRARY_LOGGERS)):
        logger.addHandler(handler)


def log_path() -> Path | None:
    files = [handler for handler in _ours.handlers if isinstance(handler, logging.FileHandler)]
    return Path(files[0].baseFilename) if files else None


def explain(error: BaseException, folders: Sequence[Path] = ()) -> str:
    """One message for the user; the traceback of an unexpected error goes to the log.

    ``folders`` are those that were being written to.
    """
    if isinstance(error, HippoBidsError):
        return str(error)
    _ours.debug("Details of the next error:", exc_info=error)
    if message := describe_disk_fault(error, folders):
        return message
    if isinstance(error, MemoryError):
        return "There was not enough memory. Give the job more, or lower --nprocs."
    summary = " ".join(str(error).split())[:300]
    details = f" Please report it with the log, {log_path()}." if log_path() else ""
    return f"An unexpected error ({type(error).__name__}: {summary}).{details}"
