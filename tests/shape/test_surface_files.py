import re
import shutil
import subprocess

import nibabel as nib
import numpy as np
import pytest

from hippo_bids.core import InputError
from hippo_bids.core.maps import ProfileRow
from hippo_bids.core.surfaces import FlatSurface, VertexLabels, VertexMap
from hippo_bids.core.visit_id import VisitId
from hippo_bids.io.bids.visit import ImportedLabels
from hippo_bids.io.derivatives import lamella_profile, unfolded
from hippo_bids.io.derivatives.outputs import Outputs
from hippo_bids.io.formats import gifti
from hippo_bids.io.importers.hippunfold import read_midthickness

POINTS = np.array([[0.0, 0, 0], [2, 0, 0], [2, 1, 0], [0, 1, 0]])
TRIANGLES = np.array([[0, 1, 2], [0, 2, 3]])


def test_our_reader_and_nibabel_agree(tmp_path):
    outputs = Outputs(tmp_path, VisitId("1"), "T1w", {})
    values = np.array([1.5, np.nan, -2, 0])
    labels = VertexLabels(np.array([0, 3, 3, 3]), {3: "<CA & $1>"})
    flat = FlatSurface(POINTS[:, :2], TRIANGLES)
    maps = [VertexMap("md", "mm^2/s", values, "b1000")]
    unfolded.write_unfolded(outputs, "L", "armm", flat, maps, labels, {})
    row = ProfileRow("L", 1, 1.0, 0.25, "md", None, "1", 3.5)
    lamella_profile.write_profile(outputs, [row], {})

    (files,) = unfolded.find_unfolded(tmp_path / "sub-1")
    (read,) = gifti.read_vertex_maps(files.maps)
    assert (files.hemi, read.metric, read.unit, read.acq) == ("L", "md", "mm^2/s", "b1000")
    np.testing.assert_array_equal(read.values, values)
    np.testing.assert_array_equal(nib.load(files.maps).agg_data(), values)
    np.testing.assert_array_equal(gifti.read_flat_surface(files.flat).triangles, TRIANGLES)
    assert gifti.read_vertex_labels(files.labels).names == labels.names
    assert lamella_profile.read_profile(lamella_profile.find_profile(tmp_path / "sub-1")) == [row]

    files.maps.write_bytes(files.maps.read_bytes()[:-60])
    with pytest.raises(InputError, match=files.maps.name):
        gifti.read_vertex_maps(files.maps)


@pytest.fixture(params=[1, -1], ids=["as it is", "mirrored"])
def flat_file(request, tmp_path):
    path = tmp_path / "flat.surf.gii"
    gifti.write_flat_surface(path, "L", FlatSurface(POINTS[:, :2] * [1, request.param], TRIANGLES))
    return path


def test_a_flat_surface_faces_up(flat_file):
    points, triangles = nib.load(flat_file).agg_data()
    first, second, third = points[triangles.T]
    assert (np.cross(second - first, third - first)[:, 2] > 0).all()


def test_workbench_finds_the_normals_of_a_flat_surface_correct(flat_file):
    if not shutil.which("wb_command"):
        pytest.skip("Connectome Workbench is not installed")
    told = subprocess.check_output(["wb_command", "-file-information", flat_file], text=True)
    assert re.search(r"Normal Vectors Correct:\s+true", told), told


@pytest.fixture
def version_2(tmp_path):
    """Metrics without a space, beside surfaces of the dentate gyrus and of other spaces."""
    for offset, part in enumerate(("T1w_den-8k_label-hipp", "corobl_den-8k_label-hipp")):
        path = tmp_path / f"surf/sub-1_hemi-R_space-{part}_midthickness.surf.gii"
        gifti.write_surface(path, "R", POINTS + offset, TRIANGLES)
    for count, part in ((4, "hipp"), (3, "dentate")):
        path = tmp_path / f"metric/sub-1_hemi-R_den-8k_label-{part}_thickness.shape.gii"
        gifti.write_vertex_maps(path, "R", [VertexMap("", "", 5 * np.tanh(np.arange(count) / 5))])
    dseg = tmp_path / "anat/sub-1_hemi-R_space-cropT1w_label-hipp_desc-subfields_dseg.nii.gz"
    return ImportedLabels("hippunfold", tmp_path, (dseg,), (), (*sorted(tmp_path.rglob("*.gii")),))


def test_hippunfold_2_is_matched_on_entities(version_2):
    surface = read_midthickness(version_2, "R")
    assert surface.space == "hippunfold8k"
    np.testing.assert_array_equal(surface.points, POINTS)
    assert [(m.metric, m.values.tolist()) for m in surface.maps] == [
        ("hippunfold_thickness", pytest.approx([0, 1, 2, 3]))
    ]
    assert read_midthickness(version_2, "L") is None


@pytest.mark.parametrize("damage", ["empty", "truncated", "other density"])
def test_a_damaged_hippunfold_file_is_named(version_2, damage):
    dentate, thickness = version_2.surfaces[:2]
    content = {"empty": b"", "truncated": thickness.read_bytes()[:500]}
    thickness.write_bytes(content.get(damage, dentate.read_bytes()))
    with pytest.raises(InputError, match=thickness.name):
        read_midthickness(version_2, "R")
