"""Threads on shared CPUs: the order of results, the limit, and faults."""

import threading
import time

import pytest

from hippo_bids.core.threads import holding_cpu, idle_cpus, ordered_map, share_cpus


@pytest.fixture
def cpus():
    semaphore = threading.BoundedSemaphore(2)
    share_cpus(semaphore)
    with holding_cpu(4):
        yield semaphore
    # A thread that came too late to help may hold a CPU for a moment more.
    for thread in threading.enumerate():
        if "help_out" in thread.name:
            thread.join(10)
    share_cpus(None)
    assert [semaphore.acquire(False) for _ in range(3)] == [True, True, False]


def most_at_once_in_nested_maps():
    running, counts, lock = set(), [], threading.Lock()

    def leaf(item):
        with lock:
            running.add(item)
            counts.append(len(running))
        time.sleep(0.002 * (item % 3))
        running.remove(item)
        return item

    def branch(start):
        return list(ordered_map(leaf, range(start, start + 40), threads=4))

    branches = ordered_map(branch, range(0, 120, 40), threads=4)
    assert [item for items in branches for item in items] == list(range(120))
    return max(counts)


def test_nested_maps_keep_their_order_and_use_every_cpu_but_no_more(cpus):
    assert most_at_once_in_nested_maps() == 2


def test_a_job_that_shares_no_cpus_keeps_to_its_own_threads():
    with holding_cpu(2):
        assert most_at_once_in_nested_maps() == 2
    assert most_at_once_in_nested_maps() > 2


def test_a_map_takes_up_a_cpu_that_falls_idle_later(cpus):
    both = threading.Barrier(2, timeout=30)
    cpus.acquire()
    threading.Timer(0.2, cpus.release).start()
    assert sorted(ordered_map(lambda _: both.wait(), range(2), threads=2)) == [0, 1]


def test_a_library_gets_only_the_idle_cpus(cpus):
    with idle_cpus(8) as first, idle_cpus(8) as second:
        assert (first, second) == (2, 1)


@pytest.mark.parametrize("fault_in", ["work", "items"])
def test_a_fault_comes_after_the_results_before_it_and_stops_the_rest(cpus, fault_in):
    taken, results = [], []

    def items():
        for item in range(1000):
            taken.append(item)
            yield 1 // (item - 5) * 0 + item if fault_in == "items" else item

    with pytest.raises(ZeroDivisionError):
        results.extend(ordered_map(lambda item: 1 // (item - 5) * 0 + item, items(), threads=3))
    assert results == [0, 1, 2, 3, 4]
    assert len(taken) < 30


def test_few_results_are_held_for_a_slow_reader():
    made = []
    results = ordered_map(made.append, range(1000), threads=2)
    next(results)
    time.sleep(0.1)
    assert len(made) < 12
    results.close()
