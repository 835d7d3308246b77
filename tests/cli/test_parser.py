import subprocess
import sys
from pathlib import Path

import pytest

from hippo_bids.cli.parser import parse_settings


def parse(*options):
    return parse_settings(["/in", "/out", "participant", *options])


def test_fmriprep_spellings_are_understood():
    settings = parse(
        *("--participant_label", "sub-01", "a_b", "--participant-label=03", "--n_cpus", "3"),
        *("--skip_bids_validator", "--notrack", "-w", "/my_work", "-d", "labels=/x_y", "-vv"),
    )
    assert settings.inputs.participant_label == ("01", "a_b", "03")
    assert settings.inputs.skip_bids_validation
    assert settings.inputs.derivative("labels") == Path("/x_y")
    assert (settings.execution.nprocs, settings.execution.verbose) == (3, 2)
    assert settings.work_dir == Path("/my_work")


@pytest.mark.parametrize(("text", "megabytes"), [("8000", 8000), ("8G", 8192), ("1.5 gb", 1536)])
def test_memory_units(text, megabytes):
    assert parse("--mem_mb", text).execution.mem == megabytes


@pytest.mark.parametrize(
    "options",
    [
        "--nprocs 0",
        "--mem lots",
        "--skip everything",
        "-d fsl=/x",
        "-d labels=/x ashs=/y",
        "--nprocs 1 --omp-nthreads 2",
        "--big-delta 8 --small-delta 19",
        "--b0-threshold nan",
    ],
)
def test_wrong_usage_exits_with_2(options):
    with pytest.raises(SystemExit) as exit_info:
        parse(*options.split())
    assert exit_info.value.code == 2


def test_help_loads_no_scientific_library():
    command = [sys.executable, "-X", "importtime", "-m", "hippo_bids", "--help"]
    result = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "--participant-label" in result.stdout
    assert "hippo_bids.settings" in result.stderr
    assert "numpy" not in result.stderr
