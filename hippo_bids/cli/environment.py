"""The process's environment, to be set before any scientific library is imported."""

from __future__ import annotations

import os
import tempfile
from pathlib import Path

from hippo_bids.settings import Settings


def _is_writable(folder: Path) -> bool:
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError:
        return False
    return True


def forbid_telemetry() -> None:
    os.environ.update(NIPYPE_NO_ET="1", NO_ET="1")


def place_caches(settings: Settings) -> None:
    """Keep compiled kernels and fonts in the user's cache, else in the work folder."""
    # Not Path.home(), which raises for a user id without an account.
    home_cache = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")  # noqa: PTH111
    cache = Path(home_cache) / "hippo-bids"
    if not cache.is_absolute() or not _is_writable(cache):
        cache = settings.work_dir / "cache"
        os.environ["XDG_CACHE_HOME"] = str(cache)
    for variable, name in (("NUMBA_CACHE_DIR", "numba"), ("MPLCONFIGDIR", "matplotlib")):
        if variable not in os.environ or not _is_writable(Path(os.environ[variable])):
            os.environ[variable] = str(cache / name)
    os.environ["MPLBACKEND"] = "agg"
