"""The model on a crescent whose measures are known, and on real labels."""

import nibabel as nib
import numpy as np
import pytest

from hippo_bids.core import Grid, Image
from hippo_bids.core.image import transform_points
from hippo_bids.shape import ShapeError, fit_model, measure_model, refit_model
from hippo_bids.shape.labels import check_label, usable_label
from hippo_bids.shape.lamellae import Lamellae, label_lamellae
from hippo_bids.shape.morphometry import measure_change
from hippo_bids.shape.pose import find_pose
from hippo_bids.shape.quality import assess_fit, check_fit
from hippo_bids.simulate.shape import CRESCENT_RADIUS_MM, crescent, rigid_motion

BODY = slice(45, 100)
MIRROR = np.diag([-1.0, 1, 1, 1])


@pytest.fixture(scope="module")
def expert_label(real_data):
    name = "oasis/derivatives/manual/sub-0113/ses-1/anat/sub-0113_ses-1_dseg.nii.gz"
    image = nib.load(real_data / name)
    return usable_label(Image(np.asarray(image.dataobj) == 1, image.affine))


def test_the_fit_is_close_and_untangled(model, label):
    quality = assess_fit(model, label)
    assert quality.dice > 0.98
    assert quality.flipped_cells == quality.intersecting_cells == 0
    assert quality.angular_distortion_degrees < 1
    assert quality.spoke_angle_degrees < 20
    assert quality.spoke_imbalance < 0.03
    assert quality.crossed_spoke_share < 1e-4
    assert check_fit(model, quality, "R", in_head=True) == []


def test_directions_are_anatomical(model, tilt):
    medial, superior = (
        transform_points(np.linalg.inv(tilt), model.to_world(grid))
        for grid in (model.medial, model.superior)
    )
    assert np.abs(medial[..., 2]).max() < 0.3
    assert medial[0, 24, 1] > 10 > -10 > medial[-1, 24, 1]
    assert medial[70, 0, 0] < -5 < 5 < medial[70, -1, 0]
    assert superior[BODY, 24, 2].min() > 2.7


def test_measures_match_the_crescent(model, measures, tilt):
    maps = {name: grid[BODY, 20:29].mean() for name, grid in measures.maps.items()}
    assert maps["thickness"] == pytest.approx(6, rel=0.03)
    assert maps["thickness_superior"] == pytest.approx(3, rel=0.03)
    assert maps["curvature_inferior"] == pytest.approx(0, abs=0.02)
    # An edge is a tube of radius 3 mm round a circle of about 28 mm.
    edge = measures.maps["curvature_superior"][BODY, -1].mean()
    assert edge == pytest.approx((1 / 3 + 1 / 31) / 2, rel=0.1)

    axis = transform_points(np.linalg.inv(tilt), model.to_world(model.medial[BODY, 24]))
    angles = np.arctan2(axis[:, 1], axis[:, 0] + CRESCENT_RADIUS_MM)
    assert measures.widths_mm[BODY].mean() == pytest.approx(14 + 4 * angles.mean() / 0.7, rel=0.03)
    assert measures.axis_curvature_per_mm[60:100].mean() == pytest.approx(1 / 23, rel=0.15)
    assert measures.lengths_mm[0] < measures.axis_length_mm < measures.lengths_mm[-1]
    ratio = model.boundary.areas.sum() / (2 * measures.areas_mm2.sum())
    gyrification = np.average(measures.maps["gyrification"], weights=measures.areas_mm2)
    assert gyrification == pytest.approx(ratio, rel=0.001)


def test_lamellae_fill_the_label_in_order(model, label, tilt):
    lamellae = Lamellae.of(model, 2.0)
    numbers = label_lamellae(model, lamellae, label).data
    np.testing.assert_array_equal(numbers > 0, label.data)
    assert np.unique(numbers).tolist() == list(range(len(lamellae.edges_mm)))
    x, y, _ = np.moveaxis(transform_points(np.linalg.inv(tilt), label.grid.points_mm()), -1, 0)
    angles = [np.arctan2(y, x + CRESCENT_RADIUS_MM)[numbers == n].mean() for n in range(11, 19)]
    np.testing.assert_allclose(-np.diff(angles) * 23, 2, atol=0.25)


def test_a_mirrored_specimen_in_any_orientation_gives_the_same_model(model, measures, label):
    motion = rigid_motion(np.array([140, -70, 30]), np.array([5.0, 80, -40])) @ MIRROR
    copy = fit_model(Image(label.data, motion @ label.affine), "L")
    moved = transform_points(motion, model.boundary_surface().points)
    surface = copy.boundary_surface()
    np.testing.assert_allclose(surface.points, moved, atol=0.05)
    assert np.sum(surface.area_vectors * surface.points[surface.triangles[:, 0]]) > 0
    difference = measure_model(copy).maps["thickness"] - measures.maps["thickness"]
    assert np.abs(difference).max() < 0.02


def test_a_later_visit_elsewhere_shows_its_dent_on_the_right_face(model, tilt):
    centre = np.array([0.0, 0, -3])
    motion = rigid_motion(np.array([10, -14, 20]), np.array([-30.0, 12, 44]))
    later = refit_model(model, crescent(6.0, 0.7, motion, (centre, 0.8)), np.eye(3))
    expected = transform_points(motion @ np.linalg.inv(tilt), model.medial_surface().points)
    np.testing.assert_allclose(later.medial_surface().points, expected, atol=0.2)

    change = measure_change(model, later)
    for name in ("thickness_inferior", "surface_inferior"):
        deepest = np.unravel_index(change[name].argmin(), change[name].shape)
        place = transform_points(np.linalg.inv(tilt), model.to_world(model.inferior[deepest]))
        assert np.linalg.norm(place - centre) < 1
        assert -0.95 < change[name][deepest] < -0.45
        assert abs(change["thickness_superior"][deepest]) < 0.2


def test_an_expert_label_of_an_old_hippocampus(expert_label):
    model = fit_model(expert_label, "L", np.eye(3))
    quality = assess_fit(model, expert_label)
    assert quality.dice > 0.95
    assert quality.flipped_cells == quality.intersecting_cells == 0
    # The axis starts at the uncus, medial to where it runs through the body.
    axis = model.to_world(model.medial[:, 24])
    assert axis[0, 0] > axis[64, 0] + 8


@pytest.mark.parametrize("degrees", [(180, 0, 0), (0, 180, 0), (0, 0, 180), (50, 100, -70)])
def test_a_real_shape_outvotes_the_header(expert_label, degrees):
    motion = rigid_motion(np.array(degrees), np.zeros(3))
    upright = find_pose(expert_label, "L", np.eye(3))
    turned = find_pose(Image(expert_label.data, motion @ expert_label.affine), "L", np.eye(3))
    assert upright.is_upright
    assert not turned.is_upright
    np.testing.assert_allclose(turned.to_world, motion @ upright.to_world, atol=1e-3)


def test_a_hollow_label_is_fitted_as_a_solid_and_says_so(label, tilt):
    x, _, z = np.moveaxis(transform_points(np.linalg.inv(tilt), label.grid.points_mm()), -1, 0)
    hollow = label.with_data(label.data & ~((np.abs(z) < 0.9) & (np.abs(x + 1) < 3.5)))
    model = fit_model(hollow, "R", np.eye(3))
    assert measure_model(model).maps["thickness"][BODY, 24].mean() == pytest.approx(6, rel=0.03)
    notes = check_fit(model, assess_fit(model, hollow), "R", in_head=True)
    assert [note.level for note in notes] == ["warning"]


def test_the_wrong_side_shows_in_the_bend(label):
    assert find_pose(label, "R", np.eye(3)).bend > 0.2
    assert find_pose(label, "L", np.eye(3)).bend < -0.2


@pytest.mark.parametrize(
    ("boxes", "message"),
    [
        ([], "empty"),
        ([np.s_[2:5, 2:9, 2:5]], "63 mm³"),
        ([np.s_[2:22, 2:40, 2:22]], "15200 mm³"),
        ([np.s_[2:29, 2:29, 2:7]], "no long axis"),
        ([np.s_[2:12, 2:20, 2:8], np.s_[2:12, 23:41, 2:8]], "fragmented"),
    ],
)
def test_what_is_no_hippocampus_is_refused(boxes, message):
    data = np.zeros((32, 44, 24), bool)
    for box in boxes:
        data[box] = True
    with pytest.raises(ShapeError, match=message):
        fit_model(Image(data, np.eye(4)), "R")


def test_cut_and_split_labels_are_flagged(label):
    def flags(data, field_of_view=label.grid):
        return " ".join(n.text for n in check_label(label.with_data(data), "R", field_of_view))

    rows = np.flatnonzero(label.data.any(axis=(0, 2)))
    cut, split = label.data.copy(), label.data.copy()
    cut[:, rows[-12] :] = False
    split[:, rows[8] : rows[10]] = False
    slab = Grid((label.data.shape[0], rows[-12], label.data.shape[2]), label.affine)
    assert flags(label.data) == ""
    assert "flat face" in flags(cut)
    assert "edge of the image" in flags(cut, slab)
    assert "fragmented" in flags(split)
