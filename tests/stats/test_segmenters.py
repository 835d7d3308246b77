"""What the group level does about the segmenter, the contrast and a doubtful head size."""

import json

import pandas as pd
import pytest

from hippo_bids.cli.parser import parse_settings
from hippo_bids.simulate.cohort_tables import CohortPlan, write_cohort_derivatives
from hippo_bids.workflows.group import run_group


@pytest.fixture
def run(tmp_path):
    """Takes further sidecar entries by person, and gives the people in each metric's model."""
    bids, out = tmp_path / "bids", tmp_path / "out"
    write_cohort_derivatives(bids, out, CohortPlan(people=12, metrics=1, grid=None))

    def with_entries(entries, formula):
        for person, path in enumerate(sorted(out.glob("sub-*/*regions_stats.json"))):
            path.write_text(json.dumps(json.loads(path.read_text()) | entries(person)))
        run_group(parse_settings([str(bids), str(out), "group", "--formula", formula]))
        table = pd.read_csv(out / "group/desc-regions_regression.tsv", sep="\t")
        return table.groupby("metric").n.max().to_dict()

    return with_entries


def test_a_doubtful_icv_is_left_out_and_nothing_else(run):
    flag = {"stage": "anatomy", "hemi": None, "code": "icv-doubtful", "text": "Too large."}

    def entries(person):
        return {"Flags": [flag] * (person == 3)}

    assert run(entries, "age") == {"icv": 11, "volume": 12}
    assert run(entries, "age + icv")["volume"] == 11


@pytest.mark.parametrize(
    ("other", "named"),
    [
        ({"SegmentationModel": "segmenter-1"}, ["segmenter"]),
        (
            {"SegmentationModel": "segmenter-2", "ReferenceContrast": "FLAIR"},
            ["reference contrast"],
        ),
        ({"SegmentationModel": "segmenter-2", "ReferenceContrast": "T1w"}, []),
    ],
)
def test_mixed_methods_are_named(run, caplog, other, named):
    usual = {"SegmentationModel": "segmenter-2", "ReferenceContrast": "T1w"}
    run(lambda person: {"Parameters": {"anatomy": other if person < 4 else usual}}, "age")
    kinds = ("segmenter", "reference contrast")
    assert [kind for kind in kinds if f"differ in the {kind} are pooled" in caplog.text] == named
