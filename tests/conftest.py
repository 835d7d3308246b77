import os
import runpy
import subprocess
import sys
from pathlib import Path

import pytest
from hypothesis import settings

from hippo_bids.cli.environment import forbid_telemetry

forbid_telemetry()
settings.register_profile("seeded", derandomize=True, max_examples=25, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def real_data():
    """The folder of real scans."""
    folder = os.environ.get("HIPPO_BIDS_TEST_DATA")
    if not folder:
        pytest.skip("HIPPO_BIDS_TEST_DATA does not name the folder of real scans")
    return Path(folder).resolve()


@pytest.fixture(scope="session")
def hippo_bids():
    """Run the real command and check its exit status, and that it shows no traceback."""

    def run(*arguments, status=0):
        command = [sys.executable, "-m", "hippo_bids", *map(str, arguments)]
        result = subprocess.run(command, capture_output=True, text=True, timeout=600)
        result.output = result.stdout + result.stderr
        assert result.returncode == status, result.output
        assert "Traceback" not in result.output, result.output
        return result

    return run


@pytest.fixture(scope="session")
def repository():
    return Path(__file__).parents[1]


@pytest.fixture(scope="session")
def small_study(repository, tmp_path_factory):
    folder = tmp_path_factory.mktemp("study") / "it's a $tudy"
    runpy.run_path(repository / "scripts/small_study.py")["write_study"](folder)
    return folder


@pytest.fixture
def stand_in(tmp_path, monkeypatch):
    """Put a shell script first on the PATH; it returns a function that lists the calls."""
    folder = tmp_path / "bin"
    folder.mkdir()
    monkeypatch.setenv("PATH", f"{folder}:{os.environ['PATH']}")

    def write(name, body=""):
        log = folder / f"{name}.calls"
        log.touch()
        record = f"printf '%s\\t' \"$@\" >>'{log}'; echo >>'{log}'"
        (folder / name).write_text(f"#!/bin/bash\n{record}\n{body}\n")
        (folder / name).chmod(0o755)
        return lambda: [line.split("\t")[:-1] for line in log.read_text().splitlines()]

    return write
