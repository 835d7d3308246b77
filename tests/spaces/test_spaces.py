"""A participant made from the template by a known warp must come back to where it was."""

import json
from pathlib import Path
from urllib.parse import unquote, urlparse

import nibabel as nib
import numpy as np
import pytest
import SimpleITK as sitk  # noqa: N813
from nibabel.affines import from_matvec
from scipy.spatial.transform import Rotation

from hippo_bids.anatomy.template import load_template
from hippo_bids.core import Grid, Image, Note, Segmentation
from hippo_bids.core.image import transform_points
from hippo_bids.core.regions import FREESURFER_CA3_CAVEAT
from hippo_bids.core.visit_id import VisitId
from hippo_bids.imaging.resample import resample, sample
from hippo_bids.io.bids.visit import ImportedLabels, Visit
from hippo_bids.io.derivatives.outputs import Outputs
from hippo_bids.io.derivatives.record import StageRecord
from hippo_bids.io.formats.images import write_nifti
from hippo_bids.io.templates.choice import Space, Template
from hippo_bids.settings import Settings
from hippo_bids.simulate.bids import write_dataset, write_labels, write_scan
from hippo_bids.spaces import Warp, carry_labels, carry_map
from hippo_bids.workflows.job import Job
from hippo_bids.workflows.stages.spaces.results import _Writer

CENTRE_MM = np.array([-26.0, -20.0, -14.0])
# The template has a world of its own and is stored from right to left.
MNI_TO_TEMPLATE = from_matvec(np.eye(3), [-110.0, 140.0, -90.0])
MNI_GRID = Grid((82, 100, 82), from_matvec(np.diag([-2.0, 2, 2]), [81, -116, -72]))
SCAN_GRID = Grid((84, 100, 84), from_matvec(2 * np.eye(3), [-80, -105, -65]))
TURN = Rotation.from_euler("xz", [9, -6], degrees=True).as_matrix()
FLIP = np.array([-1, -1, 1])


def scan_to_mni(points_mm):
    """An affine, and a bulge of 4 mm at the left hippocampus only."""
    mni = transform_points(from_matvec(1.1 * TURN, [-4, -9, -8]), points_mm)
    bulge = np.exp(-((mni - CENTRE_MM) ** 2).sum(axis=-1, keepdims=True) / (2 * 14**2))
    return mni + bulge * [2.4, 0, 3.2]


def labels_at(mni):
    inside = np.linalg.norm((mni - CENTRE_MM) / [8, 16, 7], axis=-1) < 1
    return (inside * np.where(mni[..., 1] > CENTRE_MM[1], 1, 2)).astype(np.uint8)


def ratio_at(mni):
    return 1.5 + 0.004 * mni[..., 2]


def dice(first, second):
    return 2 * (first & second).sum() / (first.sum() + second.sum())


@pytest.fixture(scope="module")
def anat(hippo_bids, tmp_path_factory):
    root, visit = tmp_path_factory.mktemp("spaces"), VisitId("01")
    template = resample(load_template(), MNI_GRID, fill=0)
    moved = Image(template.data, MNI_TO_TEMPLATE @ template.affine)
    write_nifti(root / "templates/tpl-Ours/tpl-Ours_res-02_T1w.nii.gz", moved)
    mni = scan_to_mni(SCAN_GRID.points_mm())
    t1w = Image(700 * sample(load_template(), mni, fill=0), SCAN_GRID.affine)
    write_dataset(root / "bids")
    write_scan(root / "bids", visit, "anat", "T1w", t1w)
    write_scan(root / "bids", visit, "anat", "T2w", t1w.with_data(t1w.data / ratio_at(mni)))
    write_labels(root / "labels", visit, t1w.with_data(labels_at(mni)), {1: "CA1", 2: "DG"}, "L")
    result = hippo_bids(
        *(root / "bids", root / "out", "participant", "--nprocs", 1, "--skip", "shape", "sheet"),
        *("-d", f"labels={root / 'labels'}", "--templateflow-dir", root / "templates"),
        *("--output-spaces", "Ours", "T1w"),
    )
    assert "may have failed" not in result.output
    return root / "out/sub-01/anat"


def test_labels_return_to_their_place_on_the_templates_grid(anat):
    image = nib.load(anat / "sub-01_hemi-L_space-Ours_res-2_desc-subfields_dseg.nii.gz")
    assert Grid(image.shape, np.linalg.solve(MNI_TO_TEMPLATE, image.affine)).matches(MNI_GRID)
    truth = labels_at(MNI_GRID.points_mm())
    assert min(dice(image.get_fdata() == label, truth == label) for label in (1, 2)) > 0.88
    mask = nib.load(anat / "sub-01_hemi-L_space-Ours_res-2_desc-hippocampus_mask.nii.gz")
    assert np.array_equal(mask.get_fdata() > 0, image.get_fdata() > 0)


def test_maps_keep_their_values_and_units(anat):
    path = anat / "sub-01_hemi-L_space-Ours_res-2_T1wT2wratio.nii.gz"
    values, mni = nib.load(path).get_fdata(), MNI_GRID.points_mm()
    assert np.median(np.abs(values - ratio_at(mni))[labels_at(mni) > 0]) < 0.005
    assert np.isnan(values[mni[..., 0] > 0]).all()
    assert json.loads(path.with_name(path.name[:-6] + "json").read_text())["Units"] == "1"


def test_every_link_is_a_bids_uri_that_leads_to_a_file(anat):
    root = next(folder for folder in anat.parents if (folder / "dataset_description.json").exists())
    datasets = json.loads((root / "dataset_description.json").read_text())["DatasetLinks"]
    sidecars = [json.loads(path.read_text()) for path in anat.glob("*.json")]
    links = {uri for s in sidecars for uri in (*s.get("Sources", ()), s.get("SpatialReference"))}
    parts = [link.split(":") for link in links - {None}]
    assert {(scheme, name) for scheme, name, _ in parts} >= {("bids", "templateflow")}
    for _, name, path in parts:
        folder = Path(unquote(urlparse(datasets[name]).path)) if name else root
        assert (folder / path).is_file()


def test_the_transforms_hold_the_known_warp(anat):
    scan = SCAN_GRID.points_mm().reshape(-1, 3)
    scan = scan[labels_at(scan_to_mni(scan)) > 0]
    template = transform_points(MNI_TO_TEMPLATE, scan_to_mni(scan))
    for name, start, end in (("T1w_to-Ours", template, scan), ("Ours_to-T1w", scan, template)):
        transform = sitk.ReadTransform(anat / f"sub-01_from-{name}_mode-image_xfm.h5")
        moved = np.array([transform.TransformPoint(point) for point in (start * FLIP).tolist()])
        assert np.linalg.norm(moved * FLIP - end, axis=1).mean() < 0.8


def test_itk_reproduces_our_mask_from_the_files_alone(anat):
    name = "sub-01_hemi-L_space-{}_desc-hippocampus_mask.nii.gz"
    ours, own = (sitk.ReadImage(anat / name.format(space)) for space in ("Ours_res-2", "T1w"))
    transform = sitk.ReadTransform(anat / "sub-01_from-T1w_to-Ours_mode-image_xfm.h5")
    theirs = sitk.Resample(own, ours, transform, sitk.sitkLinear, 0, sitk.sitkFloat32)
    assert dice(*(sitk.GetArrayFromImage(image) >= 0.5 for image in (ours, theirs))) > 0.98


@pytest.fixture
def identity():
    none = Image(np.zeros((2, 2, 2, 3), np.float32), np.eye(4))
    return Warp(np.eye(4), none, none)


def test_a_fine_map_is_averaged_not_aliased_and_gaps_do_not_darken_it(identity):
    stripes = np.broadcast_to(np.arange(64.0) % 2, (64, 64, 64)).copy()
    stripes[32:] = np.nan
    fine = Image(stripes, np.diag([0.25, 0.25, 0.25, 1]))
    result = carry_map(fine, identity, Grid((12, 12, 12), np.diag([2.0, 2, 2, 1]))).data
    assert result[:4, 1:7, 1:7] == pytest.approx(0.5, abs=0.01)
    assert np.isnan(result[5:]).all()


def test_no_label_is_invented_between_two_others(identity):
    labels = np.zeros((12, 12, 12), np.int32)
    labels[2:6, 2:10, 2:10], labels[6:10, 2:10, 2:10] = 1, 700
    shifted = Grid((24, 24, 24), from_matvec(0.5 * np.eye(3), [0.2, 0.2, 0.2]))
    result = carry_labels(Image(labels, np.eye(4)), identity, shifted).data
    assert set(np.unique(result)) == {0, 1, 700}
    assert (result > 0).sum() / 8 == pytest.approx(8**3, rel=0.05)


def test_freesurfers_caveat_follows_the_subfields_into_the_template(tmp_path):
    caveat = Note("warning", FREESURFER_CA3_CAVEAT, code="labels-ca2-in-ca3")
    imported = ImportedLabels("freesurfer", tmp_path, ())
    visit = Visit(VisitId("01"), None, "T1w", labels=imported, notes=(caveat,))
    outputs = Outputs(tmp_path, visit.id, "T1w", {"templateflow": tmp_path})
    job = Job(visit, Settings(tmp_path, tmp_path), outputs, StageRecord("spaces", ""))
    labels = Image(np.pad(np.ones((4, 4, 4), np.uint8), 2), np.eye(4))
    still = Image(np.zeros((2, 2, 2, 3)), np.eye(4))
    template = Template(Space("Ours"), tmp_path / "tpl-Ours_T1w.nii.gz")
    writer = _Writer(job, template, labels.grid, Warp(np.eye(4), still, still), [])
    writer.write_side(Segmentation("L", labels, labels, {1: "CA3"}))
    (sidecar,) = tmp_path.glob("sub-01/anat/*space-Ours_desc-subfields_dseg.json")
    assert "CA3 includes CA2" in json.loads(sidecar.read_text())["Description"]
