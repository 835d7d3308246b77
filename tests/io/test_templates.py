import os
import shlex
import subprocess
import sys
from pathlib import Path

import pytest

from hippo_bids.cli.parser import parse_settings
from hippo_bids.core import InputError
from hippo_bids.io.templates.catalogue import read_spaces
from hippo_bids.io.templates.choice import Space, fetch_command, find_templates, templates_of

MNI = "MNI152NLin2009cAsym"


def spaces(*texts):
    return parse_settings(["in", "out", "participant", "--output-spaces", *texts]).spaces


def put(root, name, content=b"voxels"):
    path = root / name.partition("_")[0] / name
    path.parent.mkdir(exist_ok=True)
    path.write_bytes(content)
    return path


ARGUMENTS = (
    *(
        f"{MNI}:res-02",
        f"{MNI}:res-1",
        MNI,
        f"{MNI}:res-native",
        f"{MNI}:res-9",
        "func",
        "fsnative",
    ),
    *("MNI152NLin6Asym:res-1:res-2", "MNI152NLin2009cSym", "OurStudy", "MNIInfant:res-1:cohort-3"),
    *("MNI152", "MNIInfant", "MNIInfant:cohort-99", "fsLR", "fsaverage5", "Fischer344"),
)


@pytest.fixture(scope="module")
def root(tmp_path_factory):
    root = tmp_path_factory.mktemp("templates")
    put(root, f"tpl-{MNI}_res-02_T1w.nii.gz")
    put(root, "tpl-MNI152NLin6Asym_res-01_T1w.nii.gz")
    put(root, "tpl-MNI152NLin6Asym_res-02_T1w.nii.gz")
    put(root, "tpl-OurStudy_T1w.nii")
    placeholder = put(root, "tpl-MNI152NLin2009cSym_res-1_T1w.nii.gz", b"")
    placeholder.with_name("tpl-MNI152NLin2009cSym_res-1_desc-brain_T1w.nii.gz").symlink_to("gone")
    cohort = root / "tpl-MNIInfant/cohort-3"
    cohort.mkdir(parents=True)
    (cohort / "tpl-MNIInfant_cohort-3_res-1_T1w.nii.gz").write_bytes(b"voxels")
    return root


def found(root, text, notes=None):
    """All arguments are read at once, since each reading starts a process."""
    reading = read_spaces(root, ARGUMENTS)[ARGUMENTS.index(text)]
    return templates_of(root, text, reading, [] if notes is None else notes)


def test_spellings():
    options = spaces("T1w", "anat:res-2", f"{MNI}:res-1:res-2", "tpl-MNIInfant+3:res-1")
    assert options.template_spaces == (f"{MNI}:res-1:res-2", "MNIInfant:cohort-3:res-1")


@pytest.mark.parametrize("text", ["../x", "A:res-fine", "A:size-2", "A:res"])
def test_wrong_spellings(text):
    with pytest.raises(SystemExit, match="2"):
        spaces(text)


@pytest.mark.parametrize(
    ("text", "expected", "level"),
    [
        (f"{MNI}:res-02", [Space(MNI, None, 2)], None),
        (MNI, [Space(MNI, None, 2)], "assumed"),
        (f"{MNI}:res-native", [Space(MNI, None, 2)], "assumed"),
        ("MNI152NLin6Asym:res-1:res-2", [Space("MNI152NLin6Asym", None, n) for n in (1, 2)], None),
        ("MNIInfant:res-1:cohort-3", [Space("MNIInfant", "3", 1)], None),
        ("OurStudy", [Space("OurStudy")], None),
        ("func", [], "skipped"),
        ("fsnative", [], "skipped"),
    ],
)
def test_spaces_are_read_as_fmriprep_reads_them(root, text, expected, level):
    notes = []
    templates = found(root, text, notes)
    assert [template.space for template in templates] == expected
    assert all(template.t1w.read_bytes() == b"voxels" for template in templates)
    assert [note.level for note in notes] == ([level] if level else [])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (f"{MNI}:res-1", f"templateflow get {MNI} --suffix T1w --res 1"),
        ("MNI152NLin2009cSym", "not cached"),
        ("MNI152", f"Choose from .*{MNI}.*OurStudy"),
        ("MNIInfant", "needs a cohort. Add one of :cohort-1, "),
        ("MNIInfant:cohort-99", "no such cohort"),
        (f"{MNI}:res-9", "Choose from :res-1"),
        ("fsLR", "no T1w volume"),
        ("fsaverage5", "no T1w volume"),
        ("Fischer344", "another species"),
    ],
)
def test_impossible_spaces(root, text, message):
    with pytest.raises(InputError, match=message):
        found(root, text)


def test_reading_writes_neither_to_the_folder_nor_to_the_home(root, tmp_path, monkeypatch):
    for variable in ("HOME", "XDG_CACHE_HOME", "TEMPLATEFLOW_HOME"):
        monkeypatch.setenv(variable, str(tmp_path / "home"))
    before = sorted(root.rglob("*"))
    assert len(find_templates(root, ("OurStudy",), [])) == 1
    assert sorted(root.rglob("*")) == before
    assert not (tmp_path / "home").exists()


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
