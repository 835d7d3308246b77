import os
import shlex
import subprocess
import sys
from pathlib import Path

import pytest

from hippo_bids.cli.parser import parse_settings
from hippo_bids.core import InputError
from hippo_bids.io.templates import fetch_command, find_template
from hippo_bids.settings.spaces import Space

MNI = "MNI152NLin2009cAsym"


def spaces(*texts):
    return parse_settings(["in", "out", "participant", "--output-spaces", *texts]).spaces


def put(root, name, content=b"voxels"):
    path = root / name.partition("_")[0] / name
    path.parent.mkdir(exist_ok=True)
    path.write_bytes(content)
    return path


def test_spellings():
    options = spaces("T1w", f"{MNI}:res-02", "MNIInfant:res-1:cohort-3", "tpl-MNIInfant+3:res-1")
    assert options.template_spaces == [Space(MNI, None, 2), *[Space("MNIInfant", "3", 1)] * 2]


@pytest.mark.parametrize("text", ["../x", "A:res-native", "A:res-1:res-2", "A:den-32k", "A:res"])
def test_wrong_spellings(text):
    with pytest.raises(SystemExit, match="2"):
        spaces(text)


def test_a_named_resolution_is_never_replaced_by_a_cached_one(tmp_path):
    coarse = put(tmp_path, f"tpl-{MNI}_res-02_T1w.nii.gz")
    assert find_template(tmp_path, Space(MNI)).t1w == coarse
    with pytest.raises(InputError, match=f"templateflow get {MNI} --suffix T1w --res 1"):
        find_template(tmp_path, Space(MNI, resolution=1))


def test_placeholders_are_not_cached(tmp_path):
    path = put(tmp_path, f"tpl-{MNI}_res-01_T1w.nii.gz", b"")
    put(tmp_path, f"tpl-{MNI}_res-01_desc-brain_T1w.nii.gz").unlink()
    (path.parent / f"tpl-{MNI}_res-01_desc-brain_T1w.nii.gz").symlink_to("not/fetched")
    with pytest.raises(InputError, match="not cached"):
        find_template(tmp_path, Space(MNI))


def test_a_template_of_ones_own(tmp_path):
    path = put(tmp_path, "tpl-OurStudy_T1w.nii")
    assert find_template(tmp_path, Space("OurStudy")).t1w == path


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("MNI152", f"Choose from .*{MNI}"),
        ("MNIInfant", "needs a cohort"),
        ("MNIInfant+99", "no such cohort"),
        (f"{MNI}:res-9", "Choose from :res-1"),
        ("fsLR", "no T1w volume"),
        ("Fischer344", "another species"),
    ],
)
def test_impossible_spaces(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        find_template(tmp_path, *spaces(text).template_spaces)


def test_the_fetch_command_selects_the_file_that_is_wanted(tmp_path):
    """TemplateFlow's own client, with ls in place of get, so that nothing is downloaded."""
    root, space = tmp_path / "my templates", Space("MNIPediatricAsym", "3", 2)
    wanted = root / "tpl-MNIPediatricAsym/cohort-3/tpl-MNIPediatricAsym_cohort-3_res-2_T1w.nii.gz"
    wanted.parent.mkdir(parents=True)
    for old, new in (("", ""), ("res-2", "res-1"), ("T1w", "T2w")):
        wanted.with_name(wanted.name.replace(old, new)).touch()
    assignment, program, verb, *arguments = shlex.split(fetch_command(root, space))
    assert verb == "get"
    command = [Path(sys.executable).with_name(program), "ls", *arguments]
    environment = os.environ | dict([assignment.split("=")])
    listed = subprocess.run(command, env=environment, capture_output=True, text=True)
    assert listed.stdout.splitlines() == [str(wanted)], listed.stderr


def test_refusal_comes_before_any_work(hippo_bids, small_study, tmp_path):
    options = ["-d", f"labels={small_study / 'labels'}", "--templateflow-dir", tmp_path / "none"]
    common = (small_study / "bids", tmp_path / "out", "participant", *options)
    result = hippo_bids(*common, "--output-spaces", MNI, status=1)
    assert result.output.count("templateflow get") == 1
    assert not list(tmp_path.glob("out/sub-*")) and not (tmp_path / "none").exists()
