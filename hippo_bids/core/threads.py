"""Threads whose number does not change a result, on CPUs that processes may share.

Within :func:`holding_cpu`, a thread computes only while it holds one of the run's CPUs, and gives
it up while it waits for other threads. So steps run side by side, and one that runs alone gets them
all. Outside it, as in a notebook, each map's ``threads`` is the only limit.
"""

from __future__ import annotations

import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, wait
from contextlib import ExitStack, contextmanager
from typing import Any, Generic, TypeVar

Item = TypeVar("Item")
Result = TypeVar("Result")

_RESULTS_PER_THREAD = 4
_GIVE_UP_CHECK_S = 0.05

_free_cpus: Any = None
_this_thread = threading.local()


def share_cpus(free_cpus: Any) -> None:
    """Make this process take its CPUs from a semaphore; None ends that."""
    global _free_cpus
    _free_cpus = free_cpus


def _take_cpu(timeout_s: float | None = None) -> bool:
    cpus = _free_cpus
    is_taken = cpus is None or cpus.acquire(True, timeout_s)
    _this_thread.taken_from = cpus if is_taken else None
    return is_taken


def _return_cpu() -> bool:
    """False if this thread held none."""
    cpus, _this_thread.taken_from = getattr(_this_thread, "taken_from", None), None
    if cpus is not None:
        cpus.release()
    return cpus is not None


@contextmanager
def holding_cpu(threads: int) -> Iterator[None]:
    """Wait for one of the shared CPUs, and keep it for the block.

    Where none are shared, as in a cluster's job, the block has ``threads`` CPUs of its own.
    """
    shared = _free_cpus
    if shared is None:
        share_cpus(threading.Semaphore(threads))
    _take_cpu()
    try:
        yield
    finally:
        _return_cpu()
        share_cpus(shared)


def _await(futures: Sequence[Future[Any]]) -> None:
    """Meanwhile, others may use this thread's CPU."""
    if not all(future.done() for future in futures):
        held = _return_cpu()
        wait(futures)
        if held:
            _take_cpu()


@contextmanager
def idle_cpus(threads: int) -> Iterator[int]:
    """How many of ``threads`` a library's own pool may use during the block; at least one."""
    with ExitStack() as taken:
        count = threads if _free_cpus is None else 1
        while count < threads and _free_cpus.acquire(False):
            taken.callback(_free_cpus.release)
            count += 1
        yield count


class _Backlog(Generic[Item, Result]):
    """Items that any thread may take in turn, while fewer than ``window`` results are held."""

    def __init__(self, work: Callable[[Item], Result], items: Iterable[Item], window: int) -> None:
        self._work, self._items, self._window = work, iter(items), window
        self._changed, self._is_closed = threading.Condition(), False
        self.started: deque[Future[Result]] = deque()

    def close(self) -> None:
        with self._changed:
            self._is_closed = True
            self._changed.notify_all()

    def pop(self) -> Result:
        with self._changed:
            future = self.started.popleft()
            self._changed.notify()
        return future.result()

    def work_once(self) -> bool:
        """False if there was nothing to take."""
        future: Future[Result] = Future()
        with self._changed:
            if self._is_closed or len(self.started) >= self._window:
                return False
            try:
                item = next(self._items)
            except BaseException as error:
                if not isinstance(error, StopIteration):
                    future.set_exception(error)
                    self.started.append(future)
                self.close()
                return False
            self.started.append(future)
        try:
            future.set_result(self._work(item))
        except BaseException as error:
            future.set_exception(error)
            self.close()
        return True

    def help_out(self) -> None:
        """A CPU is kept from item to item, since each hand-over leaves it idle for a moment."""
        while not self._is_closed:
            if _take_cpu(_GIVE_UP_CHECK_S):
                while self.work_once():
                    pass
                _return_cpu()
            with self._changed:
                self._changed.wait_for(lambda: self._is_closed or len(self.started) < self._window)


def ordered_map(
    work: Callable[[Item], Result], items: Iterable[Item], threads: int
) -> Iterator[Result]:
    """Results in the order of ``items``; only a few are held at a time.

    The caller's thread is one of the ``threads``. The others join in as CPUs fall idle.
    """
    if threads == 1:
        yield from map(work, items)
        return
    backlog = _Backlog(work, items, _RESULTS_PER_THREAD * threads)
    started = backlog.started
    try:
        for _ in range(threads - 1):
            threading.Thread(target=backlog.help_out, daemon=True).start()
        while True:
            while not (started and started[0].done()) and backlog.work_once():
                pass
            if not started:
                return
            _await([started[0]])
            yield backlog.pop()
    finally:
        backlog.close()
        _await(list(started))


def at_once(threads: int, *steps: Callable[[], Any]) -> list[Any]:
    """The results of independent steps, in their order."""
    return list(ordered_map(lambda step: step(), steps, threads))
