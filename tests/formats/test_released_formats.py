"""Derivatives of every released format still open. The numbered folders are never edited.

Each holds the tables of four simulated specimens, and the first one's record without its figures.
"""

import json
import shutil
from pathlib import Path

import pandas as pd
import pytest

from hippo_bids.io.derivatives.versions import FORMAT_VERSION
from hippo_bids.io.readers import read_cohort, read_covariates
from hippo_bids.stats import analyse_cohort


def copy_of(version, tmp_path):
    bids, out = tmp_path / "bids", tmp_path / "out"
    shutil.copytree(Path(__file__).parent / str(version), out)
    bids.mkdir()
    ages = "".join(f"sub-0{number}\t{10 + 10 * number}\n" for number in range(1, 5))
    (bids / "participants.tsv").write_text(f"participant_id\tage\n{ages}")
    return bids, out


@pytest.mark.parametrize("version", range(1, FORMAT_VERSION + 1))
def test_reports_and_statistics_are_built_from_it(version, tmp_path, hippo_bids):
    bids, out = copy_of(version, tmp_path)
    hippo_bids(bids, out, "participant", "--reports-only", "--participant-label", "01")
    assert "<td>tensor_md</td>" in (out / "sub-01.html").read_text()
    assert "[@basser1994]" in (out / "logs/CITATION.md").read_text()

    hippo_bids(bids, out, "group", "--formula", "age")
    table = pd.read_csv(out / "group/desc-regions_regression.tsv", sep="\t")
    row = table.set_index(["metric", "region", "hemi", "term"]).loc["tensor_md", "CA1", "L", "age"]
    # The specimens' diffusivities are 0.70, 0.80, 0.91 and 1.00 µm²/ms.
    assert (row["n"], row["estimate"]) == (4, pytest.approx(1.01e-5, rel=1e-3))


@pytest.mark.parametrize(
    ("key", "stage", "ending"),
    [
        ("Warnings", "anatomy", ", so its volumes may be too small."),
        ("Flags", "shape", " and is probably cut off."),
    ],
)
def test_a_cut_label_of_format_1_loses_its_volumes_without_a_code(tmp_path, key, stage, ending):
    bids, out = copy_of(1, tmp_path)
    path = out / "sub-02/sub-02_desc-regions_stats.json"
    note = {"stage": stage, "hemi": "L", "text": f"The label reaches the edge of the image{ending}"}
    path.write_text(json.dumps(json.loads(path.read_text()) | {key: [note]}))
    cohort = read_cohort(out)
    summary = analyse_cohort(
        cohort, read_covariates(bids / "participants.tsv", cohort), "1"
    ).summary
    people = summary[summary.region == "CA1"].set_index("metric").n
    assert (people["volume"], people["tensor_md"]) == (3, 4)
