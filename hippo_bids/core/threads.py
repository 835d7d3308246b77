"""Threads whose number does not change a result."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from itertools import islice
from typing import TypeVar

Item = TypeVar("Item")
Result = TypeVar("Result")


def ordered_map(
    work: Callable[[Item], Result], items: Iterable[Item], threads: int
) -> Iterator[Result]:
    """Results in the order of ``items``; only a few are held at a time."""
    if threads == 1:
        yield from map(work, items)
        return
    remaining = iter(items)
    with ThreadPoolExecutor(threads) as pool:
        pending = [pool.submit(work, item) for item in islice(remaining, 3 * threads)]
        while pending:
            pending += [pool.submit(work, item) for item in islice(remaining, 1)]
            yield pending.pop(0).result()
