"""The real command on a small study: outputs, reuse and bad input."""

import json
import shutil

import numpy as np
import pandas as pd
import pytest

from hippo_bids.io.formats.images import read_image, write_nifti

ONE = ("--participant-label", "01")


def snapshot(folder):
    return {path: path.stat().st_mtime_ns for path in folder.rglob("*")}


def test_outputs_reuse_and_recomputation(study, hippo_bids):
    before = snapshot(study.bids)
    first = hippo_bids(*study.arguments(*ONE, "--write-graph"))
    assert snapshot(study.bids) == before
    assert "Left out, shape: Left out by --skip shape." in first.output
    assert list(study.out.glob("logs/*_participant.log"))
    assert list(study.out.rglob("graph.dot"))
    assert study.values()["tensor_md"] == pytest.approx(0.8e-3, rel=1e-3)
    assert study.values()["volume"] == pytest.approx(10 * 18 * 6 * 1.5**3)
    assert not study.table_path("02").exists()
    for image in study.out.rglob("*.nii.gz"):
        sidecar = json.loads(image.with_name(image.name[:-7] + ".json").read_text())
        assert sidecar["Sources"], image

    page = (study.out / "sub-01.html").read_text()
    assert "<script>alert" not in page
    assert "&lt;script&gt;alert" in page
    assert "data:image/jpeg" in page
    assert "\t=" not in study.table_path().read_text()

    table = study.table_path().read_bytes()
    assert "started" not in hippo_bids(*study.arguments(*ONE)).output
    assert study.table_path().read_bytes() == table

    (study.out / "sub-01.html").unlink()
    hippo_bids(study.bids, study.out, "participant", "--reports-only")
    assert (study.out / "sub-01.html").read_text() == page

    study.write("01", md_mm2_s=1.1e-3)
    hippo_bids(*study.arguments(*ONE))
    assert study.values()["tensor_md"] == pytest.approx(1.1e-3, rel=1e-3)

    assert "anatomy: started" not in hippo_bids(*study.arguments(*ONE, "--anat-only")).output
    assert "tensor_md" not in study.values()
    assert not list(study.out.rglob("*_dwimap.nii.gz"))
    assert list(study.out.rglob("*_dwimap.nii.gz.stale"))


def test_a_damaged_scan_costs_only_its_own_results(study, hippo_bids):
    dwi = study.bids / "sub-01/dwi/sub-01_dwi.nii.gz"
    dwi.write_bytes(dwi.read_bytes()[:100_000])
    result = hippo_bids(*study.arguments(), status=1)
    assert result.stderr.count(dwi.name) == 1
    assert "volume" in study.values("01")
    assert "tensor_md" not in study.values("01")
    assert "tensor_md" in study.values("02")
    assert dwi.name in (study.out / "sub-01.html").read_text()


def test_dry_run_tells_every_problem_and_writes_nothing(study, hippo_bids):
    (study.bids / "sub-01/dwi/sub-01_dwi.bvec").unlink()
    (study.bids / "sub-02/dwi/sub-02_dwi.bval").write_text("0 1000")
    result = hippo_bids(*study.arguments("--dry-run"), status=1)
    assert result.output.count("problem:") == 2
    assert "anatomy: will run" in result.output
    assert "diffusion: will not run" in result.output
    assert not study.out.exists()


def test_an_unsupported_model_is_refused_before_any_work(study, hippo_bids):
    result = hippo_bids(*study.arguments("--models", "sandi"), status=1)
    assert "sandi" in result.stderr.lower()
    assert not list(study.out.glob("sub-*"))


def test_wrong_folders_and_participants_get_one_message(study, hippo_bids):
    other_tool = study.root / "other"
    other_tool.mkdir()
    shutil.copy(study.bids / "dataset_description.json", other_tool)
    before = snapshot(study.bids)
    for arguments, cause in [
        ([study.root / "nowhere", study.out], "does not exist"),
        ([study.bids, study.out, "-d", f"ashs={study.root}/absent"], "--derivatives ashs="),
        ([study.bids, study.bids], "never written to"),
        ([study.bids, study.bids / "sub-01"], "never written to"),
        ([study.bids, study.out, "-w", study.bids], "never written to"),
        ([study.bids, other_tool], "another dataset"),
        ([study.bids, other_tool / "dataset_description.json/out"], "cannot be written to"),
        ([study.bids, study.out, "--participant-label", "77"], "sub-77"),
    ]:
        result = hippo_bids(*arguments[:2], "participant", *arguments[2:], status=1)
        assert cause in result.stderr
        assert len(result.stderr.splitlines()) == 1
    assert snapshot(study.bids) == before


def test_a_second_cpu_changes_no_byte(study, hippo_bids):
    def results(cpus):
        hippo_bids(*study.arguments(*ONE, "--clean-workdir", "--nprocs", cpus))
        files = (path for path in (study.out / "sub-01").rglob("*") if path.is_file())
        return {path: path.read_bytes() for path in files}

    assert results(2) == results(1)


def test_the_volume_of_a_label_that_the_image_cuts_stays_out_of_the_group(study, hippo_bids):
    path = study.bids / "sub-01/anat/sub-01_T2w.nii.gz"
    write_nifti(path, read_image(path).crop(np.s_[0:34, 0:24, 0:30]))
    assert "reaches the edge of the image" in hippo_bids(*study.arguments()).stderr
    hippo_bids(study.bids, study.out, "group", "--formula", "1")
    cohort = pd.read_csv(study.out / "group/desc-cohort_stats.tsv", sep="\t")
    assert cohort.volume_hippocampus_L.isna().tolist() == [True, False]
    assert cohort.tensor_md_hippocampus_L.notna().all()
