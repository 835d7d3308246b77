"""The checks that ``scripts/container check`` runs inside the image."""

from __future__ import annotations

import csv
import os
import socket
import subprocess
import sys
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path
from pkgutil import walk_packages

_DEVELOPMENT_TOOLS = ("pytest", "mypy", "ruff", "hypothesis", "pingouin", "torch")
# As small_study.py plants it, in mm²/s a year.
_PLANTED_SLOPE = 2e-6


def _output(*command: str) -> str:
    return subprocess.run(command, capture_output=True, text=True).stdout


def check_restrictions(most_megabytes: str) -> None:
    """That the engine really imposes them, and that the image is whole and small."""
    assert os.getuid() != 0, "running as root"
    assert [name for _, name in socket.if_nameindex() if name.startswith(("eth", "en"))] == []
    assert os.statvfs("/data").f_flag & os.ST_RDONLY, "the inputs are writable"
    writable = [Path(path) for path in _output("find", "/", "-xdev", "-writable").splitlines()]
    in_root = [path for path in writable if path.stat().st_dev == Path("/").stat().st_dev]
    assert not in_root, f"{in_root[0]} is writable"
    assert not any(map(find_spec, _DEVELOPMENT_TOOLS)), "development tools are installed"

    megabytes = int(_output("du", "-sxb", "/").split()[0]) / 1e6
    print(f"The image unpacks to {megabytes:.0f} MB.")
    assert megabytes < int(most_megabytes)

    import hippo_bids
    from hippo_bids.cli.environment import forbid_telemetry, place_caches
    from hippo_bids.settings import Settings

    forbid_telemetry()
    place_caches(Settings(Path("/data"), Path("/out/imports")))
    for module in walk_packages(hippo_bids.__path__, "hippo_bids."):
        import_module(module.name)


def check_results(derivatives: str) -> None:
    assert (Path(derivatives) / "group.html").stat().st_size > 0
    with (Path(derivatives) / "group/desc-regions_regression.tsv").open() as stream:
        slopes = [
            float(row["estimate"])
            for row in csv.DictReader(stream, delimiter="\t")
            if (row["metric"], row["region"], row["term"]) == ("tensor_md", "hippocampus", "age")
        ]
    print(f"Diffusivity rises by {slopes[0]:.3g} mm²/s a year; {_PLANTED_SLOPE} was planted.")
    assert abs(slopes[0] / _PLANTED_SLOPE - 1) < 0.05


if __name__ == "__main__":
    {"restrictions": check_restrictions, "results": check_results}[sys.argv[1]](sys.argv[2])
