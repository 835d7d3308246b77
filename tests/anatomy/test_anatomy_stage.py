import json
from pathlib import Path
from unittest.mock import Mock

import numpy as np
import pandas as pd
import pytest

from hippo_bids.core.image import Image
from hippo_bids.core.visit_id import VisitId
from hippo_bids.imaging.registration.structural import align_scan
from hippo_bids.imaging.resample import sample
from hippo_bids.io.formats.images import read_image
from hippo_bids.simulate import anatomy as simulate
from hippo_bids.simulate.bids import write_dataset, write_labels, write_scan
from hippo_bids.workflows.stages.anatomy import scans

VISIT = VisitId("01")
NOISE = 0.03
ANATOMY_ALONE = ("participant", "--anat-only", "--skip", "shape", "sheet", "--nprocs", "1")


def read_regions(output):
    table = pd.read_csv(
        output / "sub-01/sub-01_desc-regions_stats.tsv", sep="\t", keep_default_na=False
    )
    return table.set_index(["metric", "hemi", "region"])["value"].astype(float).sort_index()


@pytest.fixture(scope="module")
def clean(template):
    return simulate.move_head(template, np.eye(4), 2)


@pytest.fixture(scope="module")
def output(tmp_path_factory, hippo_bids, clean, t2w_like):
    """Two noisy T1w runs of different gain and a T2w, with the head moved between them."""
    root, rng = tmp_path_factory.mktemp("anatomy"), np.random.default_rng(0)
    write_dataset(root / "bids")
    for run, gain, degrees in (("1", 1, 0), ("2", 3, 8)):
        movement = simulate.random_movement(clean, rng, degrees, degrees)
        data = gain * (clean.data + rng.normal(0, NOISE, clean.data.shape))
        write_scan(
            root / "bids", VISIT, "anat", "T1w", Image(data, movement @ clean.affine), run=run
        )
    t2w = t2w_like(clean)
    movement = simulate.random_movement(clean, rng, 5, 6)
    write_scan(root / "bids", VISIT, "anat", "T2w", Image(t2w.data, movement @ t2w.affine))
    hippo_bids(root / "bids", root / "out", *ANATOMY_ALONE)
    return root / "out"


def test_averaging_two_runs_lowers_the_noise(output, clean):
    mean = read_image(output / "sub-01/anat/sub-01_desc-preproc_T1w.nii.gz")
    error = (mean.data - clean.data)[clean.data > 0.3]
    assert error.std() == pytest.approx(NOISE / np.sqrt(2), rel=0.1)
    assert abs(error.mean()) < 0.002


def test_the_table_holds_volumes_asymmetry_icv_and_the_ratio(
    output, template, template_brain, template_left
):
    values = read_regions(output)
    left, right = (values["volume", hemi, "hippocampus"] for hemi in "LR")
    assert left == pytest.approx(template_left.volumes_mm3["hippocampus"], rel=0.1)
    expected = 2 * (left - right) / (left + right)
    assert values["asymmetry", "n/a", "hippocampus"] == pytest.approx(expected, abs=1e-6)
    assert values["icv", "n/a", "intracranial"] == pytest.approx(
        template_brain.intracranial_volume_mm3, rel=0.03
    )
    mask = template_left.segmentation.mask
    t1w = sample(template, mask.grid.to_world(np.argwhere(mask.data)))
    ratio = values["t1w_t2w_ratio", "L", "hippocampus"]
    assert ratio == pytest.approx(np.mean(t1w / (1.3 - t1w)), rel=0.03)
    sidecar = json.loads((output / "sub-01/sub-01_desc-regions_stats.json").read_text())
    assert sidecar["Quality"]["anatomy"]["segmentation_score_L"] > 0.9
    assert not sidecar["Flags"]


def test_a_scan_of_something_else_is_not_aligned(clean):
    other = simulate.brainless_images(np.random.default_rng(0))["textured ellipsoid in a shell"]
    assert not align_scan(clean, other, clean.with_data(clean.data > 0.2)).succeeded


def test_imported_labels_need_no_t1w_and_keep_their_voxel_counts(tmp_path, hippo_bids):
    data = np.zeros((40, 30, 20), np.uint8)
    data[5:10, 8:20, 6:10], data[30:34, 8:20, 6:10] = 1, 2
    labels = Image(data, np.diag([1.5, 1, 2, 1]))
    write_dataset(tmp_path / "bids")
    write_scan(tmp_path / "bids", VISIT, "anat", "T2w", labels.with_data(data + 1.0))
    write_labels(tmp_path / "labels", VISIT, labels, {1: "Left-CA1", 2: "Right-CA1"})

    imported = f"labels={tmp_path / 'labels'}"
    hippo_bids(tmp_path / "bids", tmp_path / "out", *ANATOMY_ALONE, "-d", imported)

    values = read_regions(tmp_path / "out")
    assert values["volume", "L", "CA1"] == values["volume", "L", "hippocampus"] == 720
    assert values["asymmetry", "n/a", "CA1"] == pytest.approx(2 * (720 - 576) / (720 + 576))
    assert "icv" not in values


def test_a_t2w_slab_is_aligned_to_within_half_a_millimetre(clean, t2w_like):
    movement = simulate.random_movement(clean, np.random.default_rng(1), 4, 5)
    slab = t2w_like(clean).crop(np.s_[0:99, 40:72, 0:95])
    brain = clean.with_data(clean.data > 0.2)

    aligned = align_scan(clean, Image(slab.data, movement @ slab.affine), brain)

    assert aligned.succeeded
    point = np.array([-26, -22, -14, 1])
    assert np.linalg.norm(aligned.scan_to_reference @ movement @ point - point) < 0.5


def test_a_run_that_was_left_out_of_the_reference_does_not_label_the_layers(monkeypatch):
    ruined, good, slab = (Mock(path=Path(name)) for name in ("run-1", "run-2", "slab"))
    visit = Mock(reference_runs=(ruined, good), fine_scans=(ruined, good, slab))
    job = Mock(visit=visit, in_threads=lambda work, items: list(map(work, items)))
    for name in ("_read", "align_fine_scan", "unmoved"):
        monkeypatch.setattr(scans, name, Mock())
    head = scans.Structurals(Mock(), None, [good.path], Mock(), Mock())
    assert list(scans._with_fine_scans(job, head).fine) == [good, slab]
