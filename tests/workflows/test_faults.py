"""Runs that are killed, stopped, starved of disk or run side by side."""

import os
import resource
import signal
import subprocess
import sys

import psutil
import pytest

ONE = ("--participant-label", "01")
DEADLINE_S = 120


def start(arguments, prelude="", **popen):
    code = f"{prelude}\nimport sys\nfrom hippo_bids.cli.main import main\nsys.exit(main())"
    return subprocess.Popen(
        [sys.executable, "-c", code, *arguments],
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        start_new_session=True,
        **popen,
    )


def workers_once(process, text):
    assert any(text in line for line in process.stdout)
    workers = psutil.Process(process.pid).children(recursive=True)
    assert workers
    return workers


def finish(process):
    """The pipe closes only when every process that shares it is gone."""
    output, _ = process.communicate(timeout=DEADLINE_S)
    assert "Traceback" not in output, output
    return process.returncode, output


def results(study):
    files = (path for path in (study.out / "sub-01").rglob("*") if path.is_file())
    return {path.relative_to(study.out): path.read_bytes() for path in files}


def test_a_killed_run_resumes_to_the_outputs_of_a_clean_one(study, hippo_bids):
    hippo_bids(*study.arguments(*ONE))
    clean = results(study)

    process = start(study.arguments(*ONE, "--clean-workdir"))
    workers_once(process, "diffusion: started")
    process.kill()
    finish(process)
    assert not study.table_path().exists()

    assert "anatomy: started" not in hippo_bids(*study.arguments(*ONE)).output
    assert results(study) == clean


@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_leaves_no_process_behind(study, stop):
    process = start(study.arguments())
    workers = workers_once(process, "started")
    (os.killpg if stop == signal.SIGINT else os.kill)(process.pid, stop)
    status, output = finish(process)
    assert (status, "Stopped" in output) == (128 + stop, True)
    assert not any(worker.is_running() for worker in workers)


def test_a_killed_worker_ends_the_run_with_the_cause(study):
    process = start(study.arguments())
    for worker in workers_once(process, "started"):
        worker.kill()
    status, output = finish(process)
    assert (status, "memory" in output) == (1, True), output


def test_a_disk_that_takes_no_more_ends_the_run_with_the_cause(study):
    def limit_file_size():
        resource.setrlimit(resource.RLIMIT_FSIZE, (300_000, 300_000))

    status, output = finish(start(study.arguments(), preexec_fn=limit_file_size))
    assert (status, output.count("File too large")) == (1, 1), output
    assert not study.table_path().exists()


def test_jobs_share_folders_and_use_no_network(study):
    no_network = (
        "import os, sys\n"
        "def guard(event, arguments):\n"
        "    if event in ('socket.connect', 'socket.getaddrinfo', 'socket.sendto'):\n"
        "        os._exit(99)\n"
        "sys.addaudithook(guard)"
    )
    environment = {key: value for key, value in os.environ.items() if not key.endswith("NO_ET")}
    jobs = [start(study.arguments(*only), no_network, env=environment) for only in (ONE, ())]
    statuses, outputs = zip(*map(finish, jobs), strict=True)
    assert statuses == (0, 0), outputs
    assert "".join(outputs).count("sub-01  anatomy: started") == 1
    assert study.values("01")["tensor_md"] == pytest.approx(0.8e-3, rel=1e-3)
    assert study.values("02")["tensor_md"] == pytest.approx(0.8e-3, rel=1e-3)
