import nibabel as nib
import numpy as np
import pytest
from nibabel.affines import apply_affine, from_matvec
from scipy import ndimage, spatial
from scipy.spatial.transform import Rotation

from hippo_bids.core import Image
from hippo_bids.core.regions import SUBFIELDS
from hippo_bids.imaging.mesh import Mesh
from hippo_bids.sheet import SheetError, fit_sheet, measure_sheet
from hippo_bids.sheet.layers import distinguishes_layers
from hippo_bids.sheet.morphometry import mean_curvature, subfield_means
from hippo_bids.sheet.template import load_sheet_template
from hippo_bids.sheet.untangling import tangled_vertices, untangle

NAMES = SUBFIELDS | {8: "Cyst"}


def read_person(real_data, hemi, ending):
    (path,) = real_data.glob(f"hippunfold-output/sub-001/*/*hemi-{hemi}_*{ending}")
    return nib.load(path)


@pytest.fixture(scope="module")
def labels(real_data):
    stored = read_person(real_data, "R", "dseg.nii.gz")
    image = Image(np.asarray(stored.dataobj).astype(np.uint8), stored.affine)
    return image.crop(ndimage.find_objects((image.data > 0).astype(int))[0])


@pytest.fixture(scope="module")
def sheet(labels):
    return fit_sheet(labels, NAMES, "R")


def test_the_sheet_agrees_with_hippunfolds_own(real_data, sheet):
    theirs, triangles = read_person(real_data, "R", "midthickness.surf.gii").agg_data(
        ("pointset", "triangle")
    )
    assert np.array_equal(sheet.triangles, triangles)
    assert np.linalg.norm(sheet.midthickness - theirs, axis=1).mean() < 1.0
    assert spatial.KDTree(theirs).query(sheet.midthickness)[0].mean() < 0.35
    thickness, curvature, gyrification = (item.values for item in measure_sheet(sheet))
    for name, ours in {"thickness": thickness, "gyrification": gyrification}.items():
        expected = read_person(real_data, "R", f"{name}.shape.gii").agg_data()
        assert np.corrcoef(ours, expected)[0, 1] > 0.75
    expected = read_person(real_data, "R", "curvature.shape.gii").agg_data()
    assert np.median(curvature) == pytest.approx(np.median(expected), rel=0.5)
    assert sheet.flags == []


def test_the_atlas_borders_are_hippunfolds(real_data):
    atlas = read_person(real_data, "R", "subfields.label.gii").agg_data()
    assert np.mean(load_sheet_template().subfields.values == atlas) > 0.88


def test_the_inner_surface_faces_the_srlm_and_the_outer_does_not(labels, sheet):
    is_ca1 = load_sheet_template().subfields.values == 2
    step = 0.4 * Mesh(sheet.midthickness, sheet.triangles).normals
    inner, outer = (
        ndimage.map_coordinates(labels.data, labels.grid.to_voxel(points[is_ca1]).T, order=0)
        for points in (sheet.inner - step, sheet.outer + step)
    )
    assert np.mean(inner == 7) > 0.75
    assert np.mean(outer == 0) > 0.9
    surfaces = np.stack([sheet.inner, sheet.midthickness, sheet.outer])
    assert not tangled_vertices(surfaces, sheet.triangles).any()


def test_a_mirrored_larger_specimen_upside_down_gives_the_same_sheet(labels, sheet):
    turn = Rotation.from_euler("xyz", [170, 40, 100], degrees=True).as_matrix()
    moved = from_matvec(1.15 * turn * [-1, 1, 1], [30, -20, 5])
    other = fit_sheet(Image(labels.data, moved @ labels.affine), NAMES, "L")
    gaps_mm = np.linalg.norm(other.midthickness - apply_affine(moved, sheet.midthickness), axis=1)
    assert gaps_mm.mean() < 0.6
    before, after = (
        {row.metric: row.value for row in subfield_means(fitted) if row.region == "CA1"}
        for fitted in (sheet, other)
    )
    powers = {"sheet_thickness": 1, "sheet_curvature": -1, "sheet_area": 2, "sheet_gyrification": 2}
    for metric, power in powers.items():
        assert after[metric] / before[metric] == pytest.approx(1.15**power, rel=0.06), metric


def test_undivided_grey_matter_will_do(labels, sheet):
    merged = labels.with_data(np.where(np.isin(labels.data, range(1, 6)), 1, labels.data))
    other = fit_sheet(merged, {1: "hippocampal grey matter", 6: "DG", 7: "SRLM"}, "R")
    assert np.linalg.norm(other.midthickness - sheet.midthickness, axis=1).mean() < 1.5
    assert other.flags == []


def test_labels_of_the_other_side_are_refused(labels):
    with pytest.raises(SheetError, match="other side"):
        fit_sheet(labels, NAMES, "L")


@pytest.mark.parametrize("lost", ["head", "tail"])
def test_half_a_hippocampus_is_flagged(labels, lost):
    forward_mm = labels.grid.points_mm()[..., 1]
    is_in_front = forward_mm > np.median(forward_mm[labels.data > 0])
    half = labels.with_data(labels.data * (is_in_front == (lost == "tail")))
    assert [flag.code for flag in fit_sheet(half, NAMES, "R").flags] == ["sheet-misfit"]


@pytest.mark.parametrize(
    ("names", "expected"),
    [
        ("Sub CA1 CA2 CA3 CA4 DG SRLM", True),
        ("Sub presubiculum CA1 CA3 CA4 DG molecular_layer", True),
        ("Sub CA1 CA2/3 CA4/DG SRLM", True),
        ("Sub CA1 CA2 CA3 DG ERC", False),
        ("CA1 DG SRLM", False),
        ("", False),
    ],
)
def test_which_protocols_tell_the_layers_apart(names, expected):
    assert distinguishes_layers(dict(enumerate(names.split(), 1))) == expected


def test_a_layer_that_is_named_but_has_no_voxel_is_an_error():
    blocks = Image(np.arange(1, 7, dtype=np.uint8).repeat(4)[:, None, None], np.eye(4))
    with pytest.raises(SheetError, match="SRLM"):
        fit_sheet(blocks, NAMES, "R")


def test_a_surface_pushed_through_another_is_found_and_freed():
    template = load_sheet_template()
    sound, triangles = template.surfaces, template.flat.triangles
    assert not tangled_vertices(sound, triangles).any()
    is_dented = np.linalg.norm(template.flat.points - [20, 8], axis=1) < 1
    dented = sound.copy()
    dented[2, is_dented] = sound[0, is_dented] + 0.3 * (sound[1] - sound[0])[is_dented]
    assert tangled_vertices(dented, triangles)[2, is_dented].all()
    moved = dented + np.array([0.2, 0, 0])
    freed = untangle([sound, moved], triangles)
    assert not tangled_vertices(freed, triangles).any()
    is_far = np.linalg.norm(sound[1] - sound[1, is_dented].mean(axis=0), axis=1) > 10
    np.testing.assert_allclose(freed[:, is_far], moved[:, is_far], atol=1e-3)


def test_a_cylinders_mean_curvature_is_half_its_inverse_radius():
    flat = load_sheet_template().flat
    along, around = flat.points.T
    points = np.column_stack([along, 5 * np.sin(around / 5), 5 * np.cos(around / 5)])
    curvature = mean_curvature(Mesh(points, flat.triangles), 1.5)
    assert np.percentile(np.abs(curvature), [2, 98]) == pytest.approx(0.1, rel=0.05)
