"""How many CPUs and how much memory a run may use, and keeping libraries within them."""

from __future__ import annotations

import math
import os
import sys
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import psutil
from threadpoolctl import threadpool_limits

from hippo_bids.settings.general import ExecutionOptions

_MOST_USEFUL_THREADS = 8
_THREAD_VARIABLES = (
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "NUMBA_NUM_THREADS",
    "ITK_GLOBAL_DEFAULT_NUMBER_OF_THREADS",
)


@dataclass(frozen=True)
class Resources:
    cpus: int
    threads: int
    memory_gb: float


def _cgroup_values(system_root: Path, controller: str, name: str) -> Iterator[list[str]]:
    """A setting of our control group and of each above it. Version 2 has no ``controller``."""
    membership = system_root / "proc/self/cgroup"
    for line in membership.read_text().splitlines() if membership.exists() else []:
        _, controllers, group = line.split(":", 2)
        if controller in controllers.split(","):
            for level in (Path(group), *Path(group).parents):
                path = system_root / "sys/fs/cgroup" / controller / level.relative_to("/") / name
                if os.access(path, os.R_OK):
                    yield path.read_text().split()


def _environment_number(name: str) -> int | None:
    text = os.environ.get(name, "")
    return int(text) if text.isdecimal() and int(text) > 0 else None


def available_cpus(system_root: Path = Path("/")) -> int:
    """The least of the CPU affinity, the cgroup's quota and SLURM's allocation."""
    cpus = len(os.sched_getaffinity(0)) if sys.platform == "linux" else os.cpu_count() or 1
    version_1 = zip(
        _cgroup_values(system_root, "cpu", "cpu.cfs_quota_us"),
        _cgroup_values(system_root, "cpu", "cpu.cfs_period_us"),
        strict=False,
    )
    quotas = [*_cgroup_values(system_root, "", "cpu.max"), *(q + p for q, p in version_1)]
    for quota, period in quotas:
        if quota.isdecimal():
            cpus = min(cpus, max(1, int(quota) // int(period)))
    slurm = _environment_number("SLURM_CPUS_PER_TASK") or _environment_number("SLURM_CPUS_ON_NODE")
    return min(cpus, slurm or cpus)


def available_memory_gb(system_root: Path = Path("/")) -> float:
    """The least of the machine's memory, the cgroup's limit and SLURM's allocation."""
    limits = [
        *_cgroup_values(system_root, "", "memory.max"),
        *_cgroup_values(system_root, "memory", "memory.limit_in_bytes"),
    ]
    limits_bytes = [int(limit) for (limit,) in limits if limit.isdecimal()]
    slurm_mb = _environment_number("SLURM_MEM_PER_NODE") or (
        (_environment_number("SLURM_MEM_PER_CPU") or math.inf) * available_cpus(system_root)
    )
    return min(psutil.virtual_memory().total, slurm_mb * 2**20, *limits_bytes) / 2**30


def choose_resources(options: ExecutionOptions, visit_count: int) -> Resources:
    """Visits side by side use the CPUs better than threads do, so threads get what is left."""
    cpus = options.nprocs or available_cpus()
    shared = max(1, cpus // max(1, visit_count))
    default = min(shared, _environment_number("OMP_NUM_THREADS") or _MOST_USEFUL_THREADS)
    memory_gb = options.mem / 1024 if options.mem else 0.9 * available_memory_gb()
    return Resources(cpus, min(options.omp_nthreads or default, cpus), memory_gb)


def limit_threads(threads: int) -> None:
    """Bound the libraries already loaded, and through the environment those still to come."""
    os.environ.update(dict.fromkeys(_THREAD_VARIABLES, str(threads)))
    # Idle threads that spin would take the CPU from the other steps.
    os.environ.setdefault("OMP_WAIT_POLICY", "passive")
    threadpool_limits(threads)
    if itk := sys.modules.get("SimpleITK"):
        itk.ProcessObject.SetGlobalDefaultNumberOfThreads(threads)
