"""Run the job array and Nipype's SLURM plugin, and compare their results with a local run's.

It submits real jobs: run it through ``scripts/with-slurm``, as ``make slurm`` does.
"""

from __future__ import annotations

import gzip
import re
import signal
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

from small_study import AGES, write_study

_HIPPO_BIDS = (sys.executable, "-m", "hippo_bids")
_SKIPPED = ("--skip", "motion", "shape", "tractography", "super-resolution")
_PATIENCE_S = 1200


def _run(*command: Any) -> str:
    result = subprocess.run(list(map(str, command)), capture_output=True, text=True)
    assert result.returncode == 0, result.stdout + result.stderr
    return result.stdout


def _queue() -> list[str]:
    return _run("squeue", "--noheader", "--format=%i").split()


def _wait_for_queue(is_empty: bool) -> None:
    deadline = time.monotonic() + _PATIENCE_S
    while bool(_queue()) == is_empty:
        assert time.monotonic() < deadline, _run("squeue")
        time.sleep(0.5)


def _results(output_dir: Path, folders: str) -> dict[Path, bytes]:
    paths = (path for folder in output_dir.glob(folders) for path in folder.rglob("*"))
    return {
        path.relative_to(output_dir): (gzip.decompress if path.suffix == ".gz" else bytes)(
            path.read_bytes()
        )
        for path in paths
        if path.suffix in (".gz", ".tsv", ".bval", ".bvec")
    }


def _compare(name: str, output_dir: Path, local_dir: Path, folders: str) -> None:
    found, expected = _results(output_dir, folders), _results(local_dir, folders)
    assert expected and found.keys() == expected.keys(), found.keys() ^ expected.keys()
    assert not (different := [path for path in expected if found[path] != expected[path]]), (
        different
    )
    print(f"{name}: {len(expected)} images and tables equal the local run's, byte for byte.")


def check_array(study: Path, options: list[str]) -> None:
    """A one-CPU task on a two-CPU node shows whether the allocation is respected."""
    out = study / "array's output"
    allocation = ("--nprocs", "1", "--mem", "3G")
    _run(sys.executable, "-m", "hippo_bids.cli.slurm", study / "bids", out, *options, *allocation)
    _run("bash", out / "code/slurm/submit.sh")
    _wait_for_queue(is_empty=True)
    logs = [path.read_text() for path in (out / "code/slurm/logs").glob("participant-*")]
    assert len(logs) == len(AGES)
    assert all("1 visit(s) on 1 CPU(s)" in log and "2.7 GB" in log for log in logs), logs
    _compare("Array", out, study / "local", "sub-*")
    _compare("Dependent group job", out, study / "local", "group")


def _plugin_command(study: Path, options: list[str], plugin_args: str) -> list[Any]:
    (study / "plugin.yml").write_text(f"plugin: SLURM\nplugin_args: {{{plugin_args}}}\n")
    chosen = ("--participant-label", "01", "--use-plugin", study / "plugin.yml")
    return [*_HIPPO_BIDS, study / "bids", study / "plugin", "participant", *options, *chosen]


def check_plugin(study: Path, options: list[str]) -> None:
    _run(*_plugin_command(study, options, ""), "--omp-nthreads", "2")
    jobs = [job for job in _run("scontrol", "-o", "show", "job").splitlines() if "_wf" in job]
    assert jobs and all(re.search(r"CPUs/Task=2 .*MinMemoryNode=[1-9]", job) for job in jobs), jobs
    _compare(f"Plugin, {len(jobs)} jobs", study / "plugin", study / "local", "sub-01")


def check_plugin_faults(study: Path, options: list[str]) -> None:
    """Held jobs, over the earlier run's work folder, whose results are now out of date."""
    held = "sbatch_args: --hold, job_finished_timeout: 2"
    for fault, status, message in (
        (lambda _: _run("scancel", *_queue()), 1, "ended without a result"),
        (lambda process: process.send_signal(signal.SIGINT), 130, "Stopped by SIGINT"),
    ):
        command = [*_plugin_command(study, options, held), "--random-seed", "1"]
        process = subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT)
        _wait_for_queue(is_empty=False)
        time.sleep(1)
        fault(process)
        said = process.communicate(timeout=_PATIENCE_S)[0].decode()
        assert process.returncode == status and message in said and not _queue(), said
    print("Plugin: a cancelled job is an error, and Ctrl-C cancels the jobs.")


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        study = Path(folder)
        write_study(study)
        options = ["-d", f"labels={study / 'labels'}", *_SKIPPED]
        for level in ("participant", "group"):
            _run(*_HIPPO_BIDS, study / "bids", study / "local", level, *options)
        check_array(study, options)
        check_plugin(study, options)
        check_plugin_faults(study, options)


if __name__ == "__main__":
    main()
