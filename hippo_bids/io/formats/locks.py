"""Locks by which jobs that share a folder wait for each other."""

from __future__ import annotations

import errno
import fcntl
import logging
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

logger = logging.getLogger(__name__)


def lock_path(folder: Path, name: str) -> Path:
    return folder / ".locks" / name


@contextmanager
def locked(path: Path) -> Iterator[None]:
    """Hold a lock that other jobs wait for, and that the system frees if this one dies."""
    path.parent.mkdir(parents=True, exist_ok=True)
    descriptor = os.open(path, os.O_RDWR | os.O_CREAT, 0o666)
    try:
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            logger.info("Waiting for another job that works on %s", path.name)
            fcntl.flock(descriptor, fcntl.LOCK_EX)
        except OSError as error:
            if error.errno not in (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP):
                raise
            logger.warning(
                "%s does not support file locks: do not run two jobs on one participant.",
                path.parent,
            )
        yield
    finally:
        os.close(descriptor)
