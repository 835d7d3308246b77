"""Whether --nprocs and --omp-nthreads bound a real run, and whether its memory was foreseen.

Usage: python benchmarks/deploy_limits.py [BIDS_DIR [options of hippo-bids]]; Linux only.
Threads are counted while the kernel has them runnable, so a busy machine cannot hide any.
"""

from __future__ import annotations

import contextlib
import os
import subprocess
import sys
import tempfile
import time
from collections import defaultdict
from pathlib import Path

import numpy as np
import psutil
from common import HIPPO_BIDS, real_data, show

from hippo_bids.cli.parser import parse_settings
from hippo_bids.io.discovery import find_participants
from hippo_bids.workflows.catalogue import STAGES
from hippo_bids.workflows.engine.cluster import job_memory_mb
from hippo_bids.workflows.planning import plan_participant

_LIBRARY_PROBE = """
import numpy, scipy.linalg
from hippo_bids.workflows.engine.resources import limit_threads
limit_threads(1)
import dipy.align.vector_fields, numba, SimpleITK, sklearn.ensemble, threadpoolctl
pools = {pool["prefix"]: pool["num_threads"] for pool in threadpoolctl.threadpool_info()}
itk = SimpleITK.ProcessObject.GetGlobalDefaultNumberOfThreads()
print("Threads by library:", pools | {"ITK": itk, "numba": numba.config.NUMBA_NUM_THREADS})
"""


def _runnable_threads(process: psutil.Process) -> int:
    stats = Path(f"/proc/{process.pid}/task").glob("*/stat")
    return sum(path.read_text().rpartition(")")[2].split()[0] == "R" for path in stats)


def _watch(command: list[str]) -> dict[str, list[tuple[int, float]]]:
    """By stage, samples of the runnable threads and of the worker's resident GB."""
    samples, stages = (
        defaultdict(list),
        {node.name: stage.name for stage in STAGES for node in stage.nodes},
    )
    process = psutil.Popen(command, stdout=subprocess.DEVNULL)
    while process.poll() is None:
        time.sleep(0.1)
        with contextlib.suppress(psutil.Error, OSError):
            workers = process.children(recursive=True)
            threads = sum(map(_runnable_threads, (process, *workers)))
            for worker in workers:
                # Nipype runs each node in a folder of its name.
                if stage := stages.get(Path(worker.cwd()).name):
                    samples[stage].append((threads, worker.memory_info().rss / 2**30))
    if process.returncode:
        raise subprocess.CalledProcessError(process.returncode, command)
    return samples


def main() -> None:
    # A cluster's environment often offers every core of the node.
    os.environ.update({f"{name}_NUM_THREADS": "8" for name in ("OMP", "OPENBLAS", "NUMBA")})
    os.environ["ITK_GLOBAL_DEFAULT_NUMBER_OF_THREADS"] = "8"
    subprocess.run([sys.executable, "-c", _LIBRARY_PROBE], check=True)
    bids_dir, *options = sys.argv[1:] or [str(real_data() / "philips")]
    with tempfile.TemporaryDirectory() as out:
        arguments = [bids_dir, out, "participant", "--nprocs", "1", "--omp-nthreads", "1", *options]
        settings = parse_settings(arguments)
        plan = plan_participant(find_participants(settings)[0], settings)
        samples = _watch([*HIPPO_BIDS, *arguments, "--participant-label", plan.subject])
    rows = [("stage", "samples", "mean threads", "peak GB", "estimated GB", "asked of SLURM")]
    for stage, values in samples.items():
        threads, gigabytes = np.transpose(values)
        estimate_gb = max(visit.node_memory_gb(stage) for visit in plan.visits)
        asked_gb = job_memory_mb(estimate_gb) / 1024
        rows.append((stage, len(values), threads.mean(), gigabytes.max(), estimate_gb, asked_gb))
    show(rows)


if __name__ == "__main__":
    main()
