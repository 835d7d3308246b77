"""The choice between mean, median and core, and flags on a single model."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from hippo_bids.cli.parser import parse_settings
from hippo_bids.core.errors import InputError
from hippo_bids.workflows.group import run_group

AGES = np.linspace(20, 80, 24)
# Symmetric about the middle age, so that it has no slope of its own.
SCATTER = 0.01 * np.r_[np.sin(np.arange(12) * 2.0), np.sin(np.arange(12) * 2.0)[::-1]]
RISING, FLAT = 0.8 + 0.002 * AGES + SCATTER, 0.8 + SCATTER


@pytest.fixture
def run(tmp_path):
    """Fluid raises the mean MD with age; the rise of FA is real. Flags go to the first person."""
    people = pd.DataFrame({"participant_id": [f"sub-{n:02d}" for n in range(24)], "age": AGES})
    (tmp_path / "bids").mkdir()
    people.to_csv(tmp_path / "bids/participants.tsv", sep="\t", index=False)

    def with_options(*options, columns=("value", "median", "core"), flags=()):
        for n, name in enumerate(people.participant_id):
            rows = [
                ("tensor_md", RISING[n], (RISING[n] + FLAT[n]) / 2, FLAT[n]),
                ("dki_fa", RISING[n], RISING[n], RISING[n]),
                ("volume", RISING[n], np.nan, np.nan),
            ]
            table = pd.DataFrame(rows, columns=["metric", "value", "median", "core"])
            table = table[["metric", *columns]].assign(hemi="L", region="hippocampus")
            path = tmp_path / f"out/{name}/{name}_desc-regions_stats.tsv"
            path.parent.mkdir(parents=True, exist_ok=True)
            table.to_csv(path, sep="\t", index=False, na_rep="n/a")
            path.with_suffix(".json").write_text(json.dumps({"Flags": flags * (n == 0)}))
        folders = [str(tmp_path / name) for name in ("bids", "out")]
        run_group(parse_settings([*folders, "group", "--formula", "age", *options]))
        table = pd.read_csv(tmp_path / "out/group/desc-regions_regression.tsv", sep="\t")
        return table.query("hemi == 'L'").set_index("metric")

    return with_options


def test_a_finding_that_the_core_lacks_is_named(run, caplog, tmp_path):
    assert run().p_fdr.max() < 1e-6
    (warning,) = (text for text in caplog.messages if "absent from the core" in text)
    assert "tensor_md in hippocampus" in warning and "dki_fa" not in warning
    assert "absent from the core" in (tmp_path / "out/group.html").read_text()


@pytest.mark.parametrize(("statistic", "md"), [("median", (RISING + FLAT) / 2), ("core", FLAT)])
def test_maps_take_the_statistic_and_volumes_keep_their_value(run, statistic, md):
    slopes = run("--statistic", statistic).estimate
    assert slopes["tensor_md"] == pytest.approx(stats.linregress(AGES, md).slope, abs=1e-7)
    assert slopes["volume"] == pytest.approx(0.002, rel=1e-3)


def test_tables_without_a_core_are_refused(run):
    with pytest.raises(InputError, match="no regions table has a core"):
        run("--statistic", "core", columns=("value",))


def test_a_models_flag_leaves_the_other_models_in(run):
    flag = {"stage": "microstructure", "hemi": "L", "model": "tensor", "text": "It does not fit."}
    assert run(flags=(flag,)).n.to_dict() == {"tensor_md": 23, "dki_fa": 24, "volume": 24}
