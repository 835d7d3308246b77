import os

import pytest

from hippo_bids.settings.general import ExecutionOptions
from hippo_bids.workflows.engine.resources import (
    available_cpus,
    available_memory_gb,
    choose_resources,
)


@pytest.fixture(autouse=True)
def machine_of_64_cpus(monkeypatch):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)
    monkeypatch.setattr(os, "cpu_count", lambda: 64)
    for name in list(os.environ):
        if name.startswith(("SLURM_", "OMP_")):
            monkeypatch.delenv(name)


CGROUP_2 = {
    "proc/self/cgroup": "0::/job/step\n",
    "sys/fs/cgroup/job/cpu.max": "350000 100000\n",
    "sys/fs/cgroup/job/memory.max": f"{2**30}\n",
    "sys/fs/cgroup/job/step/cpu.max": "max 100000\n",
    "sys/fs/cgroup/job/step/memory.max": "max\n",
}
CGROUP_1_IN_DOCKER = {
    "proc/self/cgroup": "4:memory:/docker/abc\n3:cpu,cpuacct:/docker/abc\n",
    "sys/fs/cgroup/cpu/cpu.cfs_quota_us": "300000\n",
    "sys/fs/cgroup/cpu/cpu.cfs_period_us": "100000\n",
    "sys/fs/cgroup/memory/memory.limit_in_bytes": f"{2**30}\n",
}


@pytest.mark.parametrize("files", [CGROUP_2, CGROUP_1_IN_DOCKER])
def test_cgroup_limits(tmp_path, files):
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert (available_cpus(tmp_path), available_memory_gb(tmp_path)) == (3, 1)


def test_slurm_limits(tmp_path, monkeypatch):
    monkeypatch.setenv("SLURM_CPUS_PER_TASK", "4")
    monkeypatch.setenv("SLURM_MEM_PER_CPU", "256")
    assert (available_cpus(tmp_path), available_memory_gb(tmp_path)) == (4, 1)


@pytest.mark.parametrize(("visits", "threads"), [(1, 8), (4, 4), (100, 1)])
def test_threads_get_the_cpus_that_visits_leave(visits, threads):
    assert choose_resources(ExecutionOptions(nprocs=16), visits).threads == threads
