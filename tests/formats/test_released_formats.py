"""Derivatives of every released format still open. The numbered folders are never edited.

Each holds the tables of four simulated specimens, and the first one's record without its figures.
"""

import shutil
from pathlib import Path

import pandas as pd
import pytest

from hippo_bids.io.derivatives.versions import FORMAT_VERSION


@pytest.mark.parametrize("version", range(1, FORMAT_VERSION + 1))
def test_reports_and_statistics_are_built_from_it(version, tmp_path, hippo_bids):
    bids, out = tmp_path / "bids", tmp_path / "out"
    shutil.copytree(Path(__file__).parent / str(version), out)
    bids.mkdir()
    ages = "".join(f"sub-0{number}\t{10 + 10 * number}\n" for number in range(1, 5))
    (bids / "participants.tsv").write_text(f"participant_id\tage\n{ages}")

    hippo_bids(bids, out, "participant", "--reports-only", "--participant-label", "01")
    assert "<td>tensor_md</td>" in (out / "sub-01.html").read_text()

    hippo_bids(bids, out, "group", "--formula", "age")
    table = pd.read_csv(out / "group/desc-regions_regression.tsv", sep="\t")
    row = table.set_index(["metric", "region", "hemi", "term"]).loc["tensor_md", "CA1", "L", "age"]
    # The specimens' diffusivities are 0.70, 0.80, 0.91 and 1.00 µm²/ms.
    assert (row["n"], row["estimate"]) == (4, pytest.approx(1.01e-5, rel=1e-3))
