"""The demo through both levels, and the official validator on what it wrote."""

import json
import os
import re
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest

from hippo_bids.core.maps import is_own_metric

SCRIPTS = Path(sys.executable).parent


@pytest.fixture(scope="module")
def demo(tmp_path_factory):
    folder = tmp_path_factory.mktemp("demo")
    command = [SCRIPTS / "hippo-bids-demo", folder, "--people", "6"]
    result = subprocess.run(command, capture_output=True, text=True)
    assert result.returncode == 0, result.stdout + result.stderr
    return folder


def test_planted_effects_are_found_where_they_were_planted(demo):
    table = pd.read_csv(demo / "derivatives/group/desc-regions_regression.tsv", sep="\t")
    age = table.query("term == 'age' and hemi == 'mean'").set_index(["metric", "region"])
    assert age.t["volume", "hippocampus"] < -4
    assert age.t["thickness", "hippocampus"] < -4
    assert age.t["tensor_md", "hippocampus"] > 4
    assert age.t["fvd", "CA1"] < -4
    assert abs(age.estimate["fvd", "Sub"]) < abs(age.estimate["fvd", "CA1"]) / 2
    assert {"dki_mk", "noddi_icvf", "sandi_fsoma", "node_strength"} <= set(table.metric)


@pytest.mark.parametrize("dataset", ["bids", "derivatives"])
def test_the_official_validator_finds_no_error(demo, dataset, tmp_path):
    command = [SCRIPTS / "bids-validator-deno", demo / dataset, "--json"]
    environment = os.environ | {"DENO_DIR": str(tmp_path), "DENO_NO_UPDATE_CHECK": "1"}
    result = subprocess.run(command, capture_output=True, text=True, env=environment)
    report = json.loads(result.stdout)
    assert report["summary"]["totalFiles"] > 50
    assert [issue for issue in report["issues"]["issues"] if issue["severity"] == "error"] == []


def test_every_released_output_name_is_still_written(demo):
    lists = (Path(__file__).parents[1] / "released").glob("*/demo_outputs.txt")
    names = [name for path in lists for name in path.read_text().split()]
    assert len(names) > 200
    assert [name for name in names if not (demo / "derivatives" / name).is_file()] == []


def test_no_imported_map_can_take_the_name_of_one_of_ours(demo):
    tables = [pd.read_csv(p, sep="\t") for p in demo.glob("derivatives/sub-01/**/*_stats.tsv")]
    metrics = {name for table in tables if "metric" in table for name in table.metric}
    assert len(metrics) > 40
    assert [name for name in metrics if not is_own_metric(name)] == []


def test_the_methods_cite_only_what_the_bibliography_holds(demo):
    text = (demo / "derivatives/logs/CITATION.md").read_text()
    entries = re.findall(
        r"^@\w+\{(\w+),", (demo / "derivatives/logs/CITATION.bib").read_text(), re.M
    )
    assert set(re.findall(r"@(\w+)", text)) == set(entries)
    assert "Marchenko–Pastur PCA [@veraart2016]." in text
    assert {"palombo2020", "buch2022", "gao"} <= set(entries)


def test_the_sound_multi_shell_series_are_neither_flagged_nor_repaired(demo):
    sidecars = [json.loads(p.read_text()) for p in demo.glob("derivatives/sub-*/*stats.json")]
    assert len(sidecars) == 6
    assert [flag for sidecar in sidecars for flag in sidecar["Flags"]] == []
    codes = {warning["code"] for sidecar in sidecars for warning in sidecar["Warnings"]}
    assert "dwi-repaired" not in codes
