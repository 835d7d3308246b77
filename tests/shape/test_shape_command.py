"""The shape and unfold stages through the real command."""

import json

import nibabel as nib
import numpy as np
import pandas as pd
import pytest

from hippo_bids.core import Grid, Image
from hippo_bids.core.image import transform_points
from hippo_bids.core.maps import ScalarMap
from hippo_bids.core.notes import Note
from hippo_bids.core.products import Anatomy
from hippo_bids.core.regions import Segmentation
from hippo_bids.core.visit_id import VisitId
from hippo_bids.io.bids.visit import ImportedLabels, Visit
from hippo_bids.io.derivatives import lamella_profile, unfolded
from hippo_bids.io.derivatives.outputs import Outputs
from hippo_bids.io.derivatives.record import StageRecord
from hippo_bids.io.formats import gifti
from hippo_bids.io.formats.images import read_label_image
from hippo_bids.io.importers.hippunfold import read_midthickness
from hippo_bids.settings import Settings
from hippo_bids.simulate.bids import write_dataset, write_labels, write_scan
from hippo_bids.simulate.shape import crescent, rigid_motion
from hippo_bids.workflows.job import Job
from hippo_bids.workflows.products import (
    ANATOMY,
    RECORD,
    SHAPES,
    StageFolder,
)
from hippo_bids.workflows.stages import shape as shape_stage
from hippo_bids.workflows.stages.unfold.hippunfold import unfold_on_hippunfold

MOVED = rigid_motion(np.array([-8, -6, 14]), np.array([31.0, 9, 17]))


@pytest.fixture(scope="module")
def derivatives(tmp_path_factory, hippo_bids, label):
    """Two visits, the second thinner and elsewhere; the left label is a cube."""
    root = tmp_path_factory.mktemp("shape")
    write_dataset(root / "bids")
    for session, mask in (("1", label), ("2", crescent(5.4, 1.0, MOVED))):
        visit = VisitId("01", session)
        labels = np.pad(mask.data.astype(np.int16), ((30, 0), (0, 0), (0, 0)))
        labels[3:13, 3:13, 3:13] = 2
        image = Image(labels, mask.affine @ rigid_motion(np.zeros(3), np.array([-30.0, 0, 0])))
        write_scan(root / "bids", visit, "anat", "T2w", image.with_data(50 + 40.0 * labels))
        write_labels(root / "labels", visit, image, {1: "Right-Hippocampus", 2: "Left-Hippocampus"})
    options = ["-d", f"labels={root / 'labels'}", "--lamella-spacing", 3, "--nprocs", 1]
    hippo_bids(root / "bids", root / "out", "participant", "--anat-only", *options)
    return root / "out/sub-01"


def only(folder, pattern):
    (path,) = folder.glob(pattern)
    return path


def test_a_label_that_is_no_hippocampus_is_skipped_and_the_rest_written(derivatives):
    record = json.loads(only(derivatives, "ses-1/log/*record.json").read_text())
    (shape,) = (stage for stage in record["stages"] if stage["name"] == "shape")
    assert [(note["level"], note["hemi"]) for note in shape["notes"]] == [("skipped", "L")]
    table = pd.read_csv(only(derivatives, "ses-1/*regions_stats.tsv"), sep="\t")
    assert set(table.query("hemi == 'L'").metric) == {"volume"}
    assert {"thickness", "axis_length", "gyrification"} <= set(table.query("hemi == 'R'").metric)


def test_the_profile_matches_the_lamella_image(derivatives, label):
    image = nib.load(only(derivatives, "ses-1/anat/*desc-lamellae_dseg.nii.gz")).get_fdata()
    rows = lamella_profile.read_profile(lamella_profile.find_profile(derivatives / "ses-1"))
    volumes = [row for row in rows if row.metric == "volume"]
    assert [row.position_mm for row in volumes[:2]] == [1.5, 4.5]
    assert [row.value for row in volumes] == np.bincount(image.astype(int).ravel())[1:].tolist()
    assert sum(row.value for row in volumes) == label.data.sum()


def test_the_later_visit_keeps_the_medial_surface_in_its_own_world(derivatives, tilt):
    first, later = (
        nib.load(only(derivatives, f"ses-{n}/anat/*armm_medial.surf.gii")).agg_data("pointset")
        for n in "12"
    )
    np.testing.assert_allclose(
        later, transform_points(MOVED @ np.linalg.inv(tilt), first), atol=0.3
    )
    changes = gifti.read_vertex_maps(only(derivatives, "ses-2/anat/*change_maps.shape.gii"))
    change = {item.metric: item.values.reshape(129, 49)[40:100, 20:29].mean() for item in changes}
    assert change["thickness_change"] == pytest.approx(-0.6, abs=0.08)
    assert not list(derivatives.glob("ses-1/anat/*change*"))
    assert "axis_curvature" not in only(derivatives, "ses-2/*regions_stats.tsv").read_text()


def test_real_hippunfold_surfaces_carry_every_map(real_data, tmp_path):
    root = real_data / "hippunfold-output"
    dseg = only(root, "sub-001/anat/*hemi-L*")
    imported = ImportedLabels("hippunfold", root, (dseg,), (), (*root.glob("sub-001/surf/*"),))
    labels = read_label_image(dseg)
    segmentation = Segmentation("L", labels.with_data(labels.data > 0), labels, {})
    affine = rigid_motion(np.zeros(3), labels.grid.corners_mm().min(axis=0))
    height = Image(Grid((90, 90, 90), affine).points_mm()[..., 2], affine)
    visit = Visit(VisitId("001"), None, "T1w", hippunfold=imported)
    outputs = Outputs(tmp_path, visit.id, "T1w", {})
    job = Job(visit, Settings(tmp_path, tmp_path), outputs, StageRecord("unfold", ""))
    unfold_on_hippunfold(job, imported, {"L": segmentation}, [ScalarMap("z", "mm", "L", height)])

    (files,) = unfolded.find_unfolded(tmp_path / "sub-001")
    maps = {item.metric: item.values for item in gifti.read_vertex_maps(files.maps)}
    points, thickness, subfields = (
        nib.load(only(root, f"sub-001/surf/*hemi-L*{name}*")).agg_data(intent)
        for name, intent in (
            ("midthickness", "pointset"),
            ("_thickness", None),
            ("subfields", None),
        )
    )
    assert np.abs(maps["z"] - points[:, 2]).mean() < 0.15
    (row,) = (v for v in job.values if (v.region, v.metric) == ("CA1", "hippunfold_thickness"))
    assert row.value == pytest.approx(np.nanmean(thickness[subfields == 2]), rel=1e-5)
    right = {item.metric: item.values for item in read_midthickness(imported, "R").maps}
    assert np.corrcoef(maps["hippunfold_curvature"], right["hippunfold_curvature"])[0, 1] > 0.7
    assert job.record.parameters == {"HippUnfoldVersion": "1"}
    flat = gifti.read_flat_surface(files.flat).points
    assert np.corrcoef(flat[:, 0], points[:, 1])[0, 1] < -0.8
    assert np.corrcoef(flat[:, 1], subfields)[0, 1] > 0.7


@pytest.mark.parametrize("flagged_side", ["L", "R"])
def test_a_flagged_first_visit_lends_no_medial_surface(tmp_path, label, flagged_side):
    def fit(name, notes, baseline):
        folder = StageFolder(tmp_path / name)
        folder.path.mkdir()
        side = Segmentation("R", label, label.with_data(label.data.astype(np.uint8)), {})
        folder.save(ANATOMY, Anatomy(label, {"R": side}))
        folder.save(RECORD, StageRecord("anatomy", "", notes=notes))
        visit = Visit(VisitId("01", name), None, "T1w")
        outputs, record = Outputs(tmp_path, visit.id, "T1w", {}), StageRecord("shape", "")
        settings = Settings(tmp_path, tmp_path)
        job = Job(visit, settings, outputs, record, 1, {"anatomy": folder}, baseline)
        shape_stage.run(job)
        return folder, job.products[SHAPES]

    anatomy, first = fit("1", [Note("flag", "Doubtful.", flagged_side)], {})
    StageFolder(tmp_path).save(SHAPES, first)
    _, later = fit("2", [], {"anatomy": anatomy, "shape": StageFolder(tmp_path)})
    assert later["R"].keeps_first_visit == (flagged_side == "L")
