import os
import runpy
from pathlib import Path

import pytest


@pytest.fixture(scope="session")
def repository():
    return Path(__file__).parents[2]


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
