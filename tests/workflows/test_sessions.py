"""Visits that are run one at a time, or that leave the dataset."""

import shutil

import numpy as np

from hippo_bids.core.visit_id import VisitId
from hippo_bids.simulate.bids import write_dataset, write_labels, write_scan
from hippo_bids.simulate.shape import crescent, rigid_motion


def test_a_later_session_alone_keeps_its_baseline_and_a_deleted_one_goes(tmp_path, hippo_bids):
    bids, labels, out = tmp_path / "bids", tmp_path / "labels", tmp_path / "out"
    write_dataset(bids)
    for session, thickness_mm in (("pre", 6.0), ("post", 5.4)):
        mask = crescent(thickness_mm, 1.0, rigid_motion(np.zeros(3), np.array([30.0, 0, 0])))
        visit, image = VisitId("01", session), mask.with_data(mask.data.astype(np.int16))
        write_scan(bids, visit, "anat", "T2w", image.with_data(50 + 40.0 * image.data))
        write_labels(labels, visit, image, {1: "Right-Hippocampus"})
    command = (bids, out, "participant", "--anat-only", "--nprocs", 1, "-d", f"labels={labels}")

    hippo_bids(*command, "--session-label", "post")
    assert list(out.glob("sub-01/ses-post/anat/*desc-change*.gii"))
    assert not (out / "sub-01/ses-pre").exists()

    shutil.rmtree(bids / "sub-01/ses-post")
    assert "ses-post is no longer in the dataset" in hippo_bids(*command).stderr
    tables = [path.name for path in out.rglob("*_desc-regions_stats.tsv")]
    assert tables == ["sub-01_ses-pre_desc-regions_stats.tsv"]
    assert "ses-post" not in (out / "sub-01.html").read_text()
