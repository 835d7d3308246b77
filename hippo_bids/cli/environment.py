"""The process's environment, to be set before any scientific library is imported."""

from __future__ import annotations

import gc
import hashlib
import os
import platform
import re
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

from hippo_bids import __version__
from hippo_bids.settings import Settings
from hippo_bids.settings.spaces import home_cache


def _is_writable(folder: Path) -> bool:
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError:
        return False
    return True


def forbid_telemetry() -> None:
    """ONNX Runtime reports its own start, before its Python switch can be reached."""
    os.environ.update(NIPYPE_NO_ET="1", NO_ET="1", ORT_DISABLE_TELEMETRY="1")


def collect_garbage_seldom() -> None:
    """Imports and figures make many small objects, and each full collection walks them all."""
    gc.set_threshold(20_000)


def _cache_choices(settings: Settings) -> Iterator[Path]:
    """Cache folders in order of preference. The work folder is last, since it may be temporary."""
    if chosen := os.environ.get("HIPPO_BIDS_CACHE"):
        yield settings.output_dir / chosen
    if cache := home_cache():
        yield cache / "hippo-bids"
    yield settings.output_dir / ".cache"
    yield settings.work_dir / "cache"


def _kernel_sources(package: Path) -> bytes:
    """The modules that hold kernels, and those of ours that they import."""
    sources = {path: path.read_bytes() for path in package.rglob("*.py")}
    chosen = set()
    for path, source in sources.items():
        if re.search(rb"^(from|import) numba", source, re.MULTILINE):
            modules = re.findall(r"from hippo_bids\.([\w.]+) import", source.decode())
            chosen |= {path, *(package / f"{name.replace('.', '/')}.py" for name in modules)}
    return b"".join(sources.get(path, b"") for path in sorted(chosen))


def _kernel_folder_name(
    cpu_info: Path = Path("/proc/cpuinfo"), package: Path = Path(__file__).parents[1]
) -> str:
    """One folder for each kind of CPU and each state of the kernels' code.

    Numba tells CPUs apart, but numbers its files without a lock, so that nodes of two kinds
    which compile at once could be handed each other's code. It also freezes the constants that a
    kernel imports, and does not notice when they change.
    """
    lines = cpu_info.read_text().splitlines() if os.access(cpu_info, os.R_OK) else []
    traits = {line for line in lines if line.startswith(("model name", "flags", "Features"))}
    digest = hashlib.sha256("\n".join(sorted(traits)).encode() + _kernel_sources(package))
    return f"{__version__}-{platform.machine()}-{digest.hexdigest()[:12]}"


def _has_temporary_folder() -> bool:
    """Python's last resort is the current folder, which may be the user's data."""
    try:
        return Path(tempfile.gettempdir()) != Path.cwd()
    except OSError:
        return False


def place_caches(settings: Settings) -> None:
    """Give every library a writable place, also under a read-only root and without a home."""
    choices = list(_cache_choices(settings))
    cache = next(filter(_is_writable, choices), choices[-1])
    for variable, folder in (
        ("NUMBA_CACHE_DIR", cache / "numba" / _kernel_folder_name()),
        ("MPLCONFIGDIR", cache / "matplotlib"),
    ):
        if not (os.environ.get(variable) and _is_writable(Path(os.environ[variable]))):
            os.environ[variable] = str(folder)
    os.environ["MPLBACKEND"] = "agg"
    if not _has_temporary_folder() and _is_writable(cache / "tmp"):
        os.environ["TMPDIR"] = tempfile.tempdir = str(cache / "tmp")
    # Libraries ask for these, and raise for a user id that has no account.
    os.environ.setdefault("LOGNAME", os.environ.get("USER") or f"user{os.getuid()}")
    if home_cache() is None:
        os.environ["HOME"] = str(cache)
    # The container's commands ignore the host's Python settings; so must their children.
    if sys.flags.isolated:
        for variable in ("PYTHONPATH", "PYTHONHOME"):
            os.environ.pop(variable, None)
