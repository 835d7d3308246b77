"""Writing so that no half-written file ever bears a final name."""

from __future__ import annotations

import errno
import json
import math
import os
import uuid
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

PARTIAL_PREFIX = ".partial-"
_FULL_BYTES = 2**16


def is_full(folder: Path) -> bool:
    """Whether the folder's disk has run out of blocks or of inodes."""
    try:
        disk = os.statvfs(folder)
    except OSError:
        return False
    # Some network file systems report no size, or no inodes.
    lacks_blocks = disk.f_blocks > 0 and disk.f_bavail * disk.f_frsize < _FULL_BYTES
    return lacks_blocks or (disk.f_files > 0 and disk.f_favail == 0)


@contextmanager
def atomic_path(final: Path) -> Iterator[Path]:
    """Yield a hidden neighbour with the same extension, renamed to ``final`` on success."""
    final.parent.mkdir(parents=True, exist_ok=True)
    partial = final.with_name(f"{PARTIAL_PREFIX}{uuid.uuid4().hex[:12]}-{final.name}")
    try:
        yield partial
        partial.replace(final)
    except (OSError, RuntimeError) as error:
        # Check for a full disk now, before deleting the partial file frees its space.
        if getattr(error, "errno", None) is None and is_full(final.parent):
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC), str(final)) from error
        if isinstance(error, OSError) and error.errno and not error.filename:
            error.filename = str(final)
        raise
    finally:
        partial.unlink(missing_ok=True)


def write_text(path: Path, text: str) -> None:
    with atomic_path(path) as partial:
        partial.write_text(text, encoding="utf-8", newline="\n")


def _plain(value: Any) -> Any:
    """JSON has no paths, arrays or NaN."""
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return str(value) if isinstance(value, Path) else value


def write_json(path: Path, content: Mapping[str, Any]) -> None:
    write_text(path, json.dumps(_plain(content), indent=2, ensure_ascii=False) + "\n")
