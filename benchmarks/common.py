"""What the benchmarks share: the real data, clocks, peak memory and the table of results."""

from __future__ import annotations

import compileall
import contextlib
import os
import subprocess
import sys
import time
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

import psutil

Result = TypeVar("Result")
Rows = Iterator[tuple[Any, ...]]
HIPPO_BIDS = (sys.executable, "-m", "hippo_bids")
_EARLIER_COMMIT = "3dab7a9"


@dataclass(frozen=True)
class Measured:
    seconds: float
    cpu_seconds: float
    peak_gb: float


def real_data() -> Path:
    folder = os.environ.get("HIPPO_BIDS_TEST_DATA")
    if not folder:
        print("Skipped: HIPPO_BIDS_TEST_DATA does not name the folder of real scans.")
        sys.exit(0)
    return Path(folder).resolve()


def chosen_parts(parts: Collection[str], names: Sequence[str] | None = None) -> list[str]:
    """The parts that are named, by default on the command line; all if none is."""
    names = sys.argv[1:] if names is None else names
    if set(names) - set(parts):
        sys.exit(f"The parts are: {' '.join(parts)}")
    return list(names or parts)


def megabytes(folder: Path, pattern: str = "**/*") -> float:
    return sum(path.stat().st_size for path in folder.glob(pattern) if path.is_file()) / 1e6


def timed(work: Callable[[], Result]) -> tuple[Result, float]:
    """The result and the wall-clock seconds."""
    start = time.perf_counter()
    return work(), time.perf_counter() - start


def _memory_bytes(process: psutil.Process) -> int:
    """Of the process and its children, counting shared pages once."""
    total = 0
    with contextlib.suppress(psutil.Error):
        for member in (process, *process.children(recursive=True)):
            with contextlib.suppress(psutil.Error):
                memory = member.memory_full_info()
                total += getattr(memory, "pss", memory.rss)
    return total


def extract_earlier_release(folder: Path) -> Path:
    """Release 0.1.0, from git. ``HIPPO_BIDS`` runs it when this is the working directory.

    Both it and the present code are byte-compiled, as they would be in an installation.
    """
    root, tree = Path(__file__).parents[1], folder / "release-0.1.0"
    if not tree.exists():
        archive = subprocess.check_output(
            ["git", "archive", _EARLIER_COMMIT, "hippo_bids"], cwd=root
        )
        tree.mkdir(parents=True)
        subprocess.run(["tar", "x"], input=archive, cwd=tree, check=True)
    for package in (root / "hippo_bids", tree):
        compileall.compile_dir(package, quiet=1)
    return tree


def run_measured(
    command: Sequence[Any], quiet: bool = True, memory: bool = True, cwd: Path | None = None
) -> Measured:
    """Run a command that must succeed, sampling the ``memory`` of its whole process tree.

    The sampling takes about a tenth of a core, which slows a command that uses them all.
    """
    before, start, peak_bytes = os.times(), time.perf_counter(), 0
    process = psutil.Popen(
        list(map(str, command)), stdout=subprocess.DEVNULL if quiet else None, cwd=cwd
    )
    while memory and process.poll() is None:
        peak_bytes = max(peak_bytes, _memory_bytes(process))
        with contextlib.suppress(psutil.TimeoutExpired):
            process.wait(0.25)
    process.wait()
    seconds, after = time.perf_counter() - start, os.times()
    if process.returncode:
        raise subprocess.CalledProcessError(process.returncode, process.args)
    return Measured(seconds, sum(after[2:4]) - sum(before[2:4]), peak_bytes / 2**30)


def show(rows: Iterable[Sequence[Any]]) -> None:
    """Print rows, such as (measure, figure, target), in columns."""
    table = [[f"{c:.4g}" if isinstance(c, float) else str(c) for c in row] for row in rows]
    widths = [
        max(len(row[column]) for row in table if len(row) > column)
        for column in range(max(map(len, table), default=0))
    ]
    for row in table:
        print("  ".join(map(str.ljust, row, widths)).rstrip(), flush=True)
