import os
import subprocess
import sys
from pathlib import Path

import pytest

from hippo_bids.cli.environment import _kernel_folder_name, place_caches
from hippo_bids.cli.parser import parse_settings


@pytest.fixture
def kernels(tmp_path, monkeypatch):
    def place(work="work", **environment):
        monkeypatch.setattr(os, "environ", environment)
        arguments = ["in", str(tmp_path / "out"), "participant", "-w", str(tmp_path / work)]
        place_caches(parse_settings(arguments))
        return Path(environment["NUMBA_CACHE_DIR"])

    return place


def test_kernels_stay_in_a_writable_home(kernels, tmp_path):
    assert kernels(HOME=str(tmp_path / "home")).is_relative_to(tmp_path / "home")


def test_without_a_home_participants_still_share_their_kernels(kernels, tmp_path):
    first, second = (
        kernels(work, HOME="/dev/null", NUMBA_CACHE_DIR="/dev/null/x") for work in "ab"
    )
    assert first == second and first.is_relative_to(tmp_path / "out/.cache")


def test_a_containers_short_lived_home_is_passed_over(kernels, tmp_path):
    folder = kernels(HOME=str(tmp_path / "home"), HIPPO_BIDS_CACHE=".cache")
    assert folder.is_relative_to(tmp_path / "out/.cache")


def test_each_kind_of_cpu_has_its_own_kernels(tmp_path):
    def name(flags, megahertz):
        (tmp_path / "cpuinfo").write_text(f"cpu MHz\t: {megahertz}\nflags\t: {flags}\n")
        return _kernel_folder_name(tmp_path / "cpuinfo")

    assert name("avx2", 2000) == name("avx2", 3100) != name("avx2 avx512f", 2000)


def test_a_changed_constant_of_a_kernel_compiles_it_again(tmp_path):
    def name(constant, other):
        (tmp_path / "kernel.py").write_text("import numba\nfrom hippo_bids.table import STEP")
        (tmp_path / "table.py").write_text(f"STEP = {constant}")
        (tmp_path / "other.py").write_text(other)
        return _kernel_folder_name(package=tmp_path)

    assert name(1, "a") == name(1, "b") != name(2, "b")


def test_a_default_plan_needs_no_templateflow_and_forbids_telemetry(small_study, tmp_path):
    script = (
        "import os, sys; from hippo_bids.cli.main import main; assert main() == 0;"
        "assert 'templateflow' not in sys.modules and os.environ['ORT_DISABLE_TELEMETRY']"
    )
    arguments = [small_study / "bids", tmp_path / "out", "participant", "--dry-run"]
    command = [sys.executable, "-c", script, *arguments, "-d", f"labels={small_study / 'labels'}"]
    subprocess.run(command, env={"HOME": str(tmp_path)}, check=True)
    assert not list(tmp_path.iterdir())
