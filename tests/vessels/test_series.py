"""Pairing and ordering, from names and sidecars."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from hippo_bids.core import Grid, InputError
from hippo_bids.io.bids.gre_series import arrange_time_points
from hippo_bids.io.bids.visit import Scan
from hippo_bids.workflows.stages.vessels.wording import describe

GRID = Grid((20, 20, 10), np.diag([0.5, 0.5, 1, 1]))


def series(name="", times=(0.005, 0.01), parts=("mag", "phase"), folder=Path("anat"), **sidecar):
    scans = []
    for echo, time in enumerate(times, 1):
        for part in parts:
            stem = "_".join(filter(None, [name, f"echo-{echo}_part-{part}"]))
            entities = dict(pair.split("-") for pair in stem.split("_"))
            keys = {"EchoTime": time, "MagneticFieldStrength": 3} | sidecar
            keys = {key: value for key, value in keys.items() if value is not None}
            path = folder / f"sub-1_{stem}_MEGRE.nii.gz"
            scans.append(Scan(path, "MEGRE", entities, keys, GRID, 1))
    return scans


def order(*members):
    points, _ = arrange_time_points([scan for scans in members for scan in scans])
    return [(point.name[6:-6], point.has_contrast) for point in points]


def test_acquisition_time_decides_even_past_midnight():
    assert order(
        series("ce-fe_run-1", AcquisitionTime="00:10:00.5"),
        series("ce-fe_run-2", AcquisitionTime="23:59:0.0"),
        series("ce-pre", AcquisitionTime="23:40:00"),
    ) == [("ce-pre", False), ("ce-fe_run-2", True), ("ce-fe_run-1", True)]


def test_the_scans_table_gives_the_times_too(tmp_path):
    early, late = (series(name, folder=tmp_path / "anat") for name in ("ce-b", "ce-a"))
    rows = [f"anat/{s[0].path.name}\t2020-01-01T1{i}:00:00" for i, s in enumerate((early, late))]
    (tmp_path / "sub-1_scans.tsv").write_text("\n".join(["filename\tacq_time", *rows]))
    assert order(late, early) == [("ce-b", True), ("ce-a", True)]


def test_names_decide_without_times():
    assert order(*map(series, ["ce-Fe10", "ce-Fe2", "ce-Fe0"])) == [
        ("ce-Fe0", False),
        ("ce-Fe2", True),
        ("ce-Fe10", True),
    ]
    assert order(*map(series, ["ce-high_run-2", "ce-low_run-1"]))[0] == ("ce-low_run-1", True)


def test_one_protocol_is_chosen():
    chosen = order(series("acq-a", parts=["mag"]), series("acq-b"))
    assert chosen == [("acq-b", False)]
    both = order(series("acq-post_ce-fe"), series("acq-pre"))
    assert both == [("acq-pre", False), ("acq-post_ce-fe", True)]


def test_echoes_are_sorted_by_time_and_may_share_a_file():
    assert arrange_time_points(series(times=(10, 5)))[0][0].echo_times_s == (0.005, 0.01)
    stacked = [replace(scan, volume_count=2) for scan in series(times=[[0.02, 0.01]])]
    assert [echo.volume for echo in arrange_time_points(stacked)[0][0].echoes] == [1, 0]


def changed(scans, index, **fields):
    return [replace(scan, **fields) if i == index else scan for i, scan in enumerate(scans)]


@pytest.mark.parametrize(
    "scans, file, key, computed, lost",
    [
        (series(times=(0.005, None)), "echo-2_part-mag", "EchoTime", "SWI", "R2*"),
        (series(times=(0.005, None, 0.02)), "echo-2_part-mag", "EchoTime", "R2*", None),
        (series(times=(0.005, 0.005)), "echo-2_part-mag", "EchoTime", "SWI", "R2*"),
        (series(times=(0.005, "long")), "echo-2_part-mag", "EchoTime", "SWI", "R2*"),
        (
            series(MagneticFieldStrength=None),
            "part-phase",
            "MagneticFieldStrength",
            "R2*",
            "susceptibility",
        ),
        (
            series(MagneticFieldStrength=30000),
            "part-phase",
            "MagneticFieldStrength",
            "R2*",
            "susceptibility",
        ),
        (series()[:3], "echo-2_part-mag", "part-phase", "susceptibility", None),
        (series()[1:], "echo-1_part-phase", "part-mag", "susceptibility", "R2*"),
        (
            changed(series(), 3, sidecar={"EchoTime": 0.02}),
            "echo-2_part-phase",
            "EchoTime",
            "R2*",
            None,
        ),
        (
            changed(series(), 2, grid=Grid((20, 20, 9), GRID.affine)),
            "echo-2_part-mag",
            "size",
            "SWI",
            "R2*",
        ),
        (series() + series("ce-fe", (0.005, 0.02)), "ce-fe_echo-1", "EchoTime", "R2*", None),
    ],
)
def test_a_fault_names_file_and_key_and_spares_the_rest(scans, file, key, computed, lost):
    points, notes = arrange_time_points(scans)
    assert any(n.level == "warning" and file in n.text and key in n.text for n in notes), notes
    steps, _ = describe(points)
    assert computed in steps
    assert lost not in steps


def test_phase_alone_is_refused():
    with pytest.raises(InputError, match=r"part-phase.*no magnitude"):
        arrange_time_points(series(parts=["phase"]))
