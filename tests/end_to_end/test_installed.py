"""A wheel holds all that the main job needs."""

import os
import subprocess
import sys
from pathlib import Path

import pandas as pd

CHECKOUT = Path(__file__).parents[2]


def test_a_wheel_runs_the_main_job_outside_the_checkout(real_data, tmp_path):
    site = tmp_path / "site"
    for command in (
        ["build", "--wheel", "--no-isolation", "--outdir", tmp_path, CHECKOUT],
        ["pip", "install", "--no-deps", "--no-index", "-f", tmp_path, "-t", site, "hippo-bids"],
    ):
        subprocess.run([sys.executable, "-m", *command], check=True, capture_output=True)

    def run(*command):
        environment = os.environ | {"PYTHONPATH": str(site)}
        result = subprocess.run(command, cwd=site.parent, env=environment, capture_output=True)
        assert result.returncode == 0, result.stderr.decode()
        return result.stdout.decode()

    assert str(site) in run(sys.executable, "-c", "import hippo_bids; print(hippo_bids.__file__)")
    run(site / "bin/hippo-bids", real_data / "siemens", "out", "participant", "--nprocs", "1")
    table = pd.read_csv(tmp_path / "out/sub-01/sub-01_desc-regions_stats.tsv", sep="\t")
    whole = table.query("region == 'hippocampus'").set_index(["metric", "hemi"]).value
    assert whole["volume"].between(2000, 5500).tolist() == [True, True]
    assert {"tensor_md", "thickness"} <= set(table.metric)
    assert "<img" in (tmp_path / "out/sub-01.html").read_text()
