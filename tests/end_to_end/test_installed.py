"""A wheel holds all that the main job needs."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd

from hippo_bids.simulate.diffusion.head import Brain
from hippo_bids.simulate.diffusion.participant import write_participant
from hippo_bids.simulate.diffusion.scanner import Acquisition, scanner_grid
from hippo_bids.simulate.protocols import multi_shell

CHECKOUT = Path(__file__).parents[2]


def package_files(root):
    paths = (path for path in (root / "hippo_bids").rglob("*") if path.is_file())
    return {path.relative_to(root) for path in paths if "__pycache__" not in path.parts}


def test_a_wheel_runs_the_main_job_outside_the_checkout(tmp_path):
    site = tmp_path / "site"
    for command in (
        ["build", "--wheel", "--no-isolation", "--outdir", tmp_path, CHECKOUT],
        ["pip", "install", "--no-deps", "--no-index", "-f", tmp_path, "-t", site, "hippo-bids"],
    ):
        subprocess.run([sys.executable, "-m", *command], check=True, capture_output=True)
    assert package_files(site) == package_files(CHECKOUT)

    def run(*command):
        environment = os.environ | {"PYTHONPATH": str(site)}
        result = subprocess.run(command, cwd=site.parent, env=environment, capture_output=True)
        assert result.returncode == 0, result.stderr.decode()
        return result.stdout.decode()

    gradients = multi_shell({1000.0: 15})
    poses = np.tile(np.eye(4), (len(gradients), 1, 1))
    scan = Acquisition(scanner_grid((44, 52, 42), 4.0), gradients, poses, noise_sd=8)
    write_participant(tmp_path / "bids", Brain.create(4.0), scan, "epi")
    assert str(site) in run(sys.executable, "-c", "import hippo_bids; print(hippo_bids.__file__)")
    run(site / "bin/hippo-bids", "bids", "out", "participant", "--nprocs", "1")
    table = pd.read_csv(tmp_path / "out/sub-01/sub-01_desc-regions_stats.tsv", sep="\t")
    whole = table.query("region == 'hippocampus'").set_index(["metric", "hemi"]).value
    assert whole["volume"].between(2000, 6500).tolist() == [True, True]
    assert {"tensor_md", "thickness", "node_strength"} <= set(table.metric)
    assert "<img" in (tmp_path / "out/sub-01.html").read_text()
    assert "@article{veraart2016," in (tmp_path / "out/logs/CITATION.bib").read_text()
