"""Recognising errors that a full or unwritable disk caused, and identifying the disk."""

from __future__ import annotations

import errno
import os
import re
import traceback
from collections.abc import Iterable
from pathlib import Path

from hippo_bids.io.formats.atomic import is_full

_REMEDIES = {
    errno.ENOSPC: "The disk is full: free some space, or choose other folders",
    errno.EDQUOT: "The disk quota is used up: free some space, or choose other folders",
    errno.EFBIG: "Raise the limit on file size, or choose other folders",
    errno.EROFS: "Choose a folder that can be written to",
    errno.EACCES: "Change the permissions, or choose another folder",
}
# After one of these, whatever goes wrong next is its consequence.
_OUT_OF_SPACE = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
_CACHES = ("NUMBA_CACHE_DIR", "MPLCONFIGDIR", "TMPDIR")


def _as_os_error(error: BaseException) -> OSError | None:
    """A worker's errors arrive as the text of their tracebacks."""
    if isinstance(error, OSError) and error.errno in _REMEDIES:
        return error
    told = "".join(traceback.format_exception(error))
    for found in re.finditer(r"Error: \[Errno (\d+)\] [^:\n]*(?:: '([^'\n]*)')?", told):
        number = int(found[1])
        if number in _OUT_OF_SPACE or (number in _REMEDIES and found[0] in str(error)):
            return OSError(number, os.strerror(number), found[2])
    return None


def describe_disk_fault(error: BaseException, folders: Iterable[Path]) -> str | None:
    """None unless a disk refused a write, or that of one of the run's ``folders`` is full."""
    folders = list(dict.fromkeys(folders))
    caches = [Path(os.environ[name]) for name in _CACHES if os.environ.get(name)]
    full = [folder for folder in folders if is_full(folder)]
    if (fault := _as_os_error(error)) is None:
        if not full:
            return None
        fault = OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
    suspects = full[:1] or [folder for folder in caches if is_full(folder)][:1] or folders
    place = fault.filename or " or ".join(map(str, suspects)) or "The output or work folder"
    return f"{place}: {fault.strerror}. {_REMEDIES[fault.errno or 0]}, then run again."
