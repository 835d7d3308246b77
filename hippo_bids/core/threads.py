"""Threads whose number does not change a result, on CPUs that processes may share.

After :func:`share_cpus`, a thread computes only while it holds one of the run's CPUs, and gives it
up while it waits for other threads. So steps run side by side, and one that runs alone gets them
all. Without it, as in a notebook, ``threads`` is the only limit.
"""

from __future__ import annotations

import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from itertools import islice
from typing import Any, TypeVar

Item = TypeVar("Item")
Result = TypeVar("Result")

_free_cpus: Any = None
_this_thread = threading.local()


def share_cpus(free_cpus: Any) -> None:
    """Make this process take its CPUs from a semaphore; None ends that."""
    global _free_cpus
    _free_cpus = free_cpus


@contextmanager
def holding_cpu(holds: bool = True) -> Iterator[None]:
    """Wait for a CPU and keep it for the block, or with False lend it out for the block."""

    def change(wanted: bool) -> None:
        if _free_cpus is not None and wanted != getattr(_this_thread, "holds", False):
            (_free_cpus.acquire if wanted else _free_cpus.release)()
            _this_thread.holds = wanted

    held = getattr(_this_thread, "holds", False)
    change(holds)
    try:
        yield
    finally:
        change(held)


@contextmanager
def idle_cpus(threads: int) -> Iterator[int]:
    """How many of ``threads`` a library's own pool may use during the block; at least one."""
    with ExitStack() as taken:
        count = threads if _free_cpus is None else 1
        while count < threads and _free_cpus.acquire(False):
            taken.callback(_free_cpus.release)
            count += 1
        yield count


def ordered_map(
    work: Callable[[Item], Result], items: Iterable[Item], threads: int
) -> Iterator[Result]:
    """Results in the order of ``items``; only a few are held at a time."""
    if threads == 1:
        yield from map(work, items)
        return
    remaining, pool = iter(items), ThreadPoolExecutor(threads)
    work = holding_cpu()(work)
    try:
        pending = [pool.submit(work, item) for item in islice(remaining, 3 * threads)]
        while pending:
            pending += [pool.submit(work, item) for item in islice(remaining, 1)]
            if not pending[0].done():
                with holding_cpu(False):
                    pending[0].exception()
            yield pending.pop(0).result()
    finally:
        with holding_cpu(False):
            pool.shutdown(cancel_futures=True)
