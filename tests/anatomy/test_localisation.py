"""How segmenter-1 finds a brain."""

import numpy as np
import pytest
from scipy import ndimage

from hippo_bids.anatomy import localise
from hippo_bids.anatomy.localise import clean_intensities, locate_brain, locate_hippocampus
from hippo_bids.core.errors import InputError
from hippo_bids.core.image import Image, transform_points
from hippo_bids.simulate import anatomy as simulate


def test_a_known_pose_and_size_are_recovered_through_bias_and_noise(template):
    rng = np.random.default_rng(0)
    movement = simulate.random_movement(template, rng, 30, 100) @ np.diag([0.85, 0.95, 0.9, 1])
    moved = simulate.move_head(simulate.add_bias_field(template, rng, 2), movement, 2.5)
    fluid = 0.2 * ndimage.binary_dilation(moved.data > 0, iterations=3)
    moved = moved.with_data(np.maximum(moved.data, fluid))
    scan = clean_intensities(simulate.add_mp2rage_background(moved, rng))

    brain = locate_brain(scan)

    for hemi, x_mm in (("L", -26), ("R", 26)):
        found_mm = transform_points(locate_hippocampus(scan, brain, hemi)[0], [-26, -22, -14])
        assert np.linalg.norm(found_mm - transform_points(movement, [x_mm, -22, -14])) < 1
    shrinkage = brain.intracranial_volume_mm3 / locate_brain(template).intracranial_volume_mm3
    assert shrinkage == pytest.approx(0.85 * 0.95 * 0.9, rel=0.06)


def test_an_outline_without_a_brain_is_refused(monkeypatch):
    monkeypatch.setattr(localise, "_SEARCH_SCALES", (0.9,))
    image = simulate.brainless_images(np.random.default_rng(0))["textured ellipsoid in a shell"]
    with pytest.raises(InputError, match=r"phantom\.nii: no brain was found"):
        locate_brain(clean_intensities(image), "phantom.nii")


@pytest.mark.parametrize(
    ("data", "voxel_mm", "cause"),
    [(np.zeros((40, 40, 40)), 4, "blank"), (np.indices((40, 40, 40))[0], 0.1, "field of view")],
)
def test_hopeless_images_are_refused_with_their_cause(data, voxel_mm, cause):
    with pytest.raises(InputError, match=cause):
        locate_brain(clean_intensities(Image(data, np.diag([voxel_mm] * 3 + [1]))))


def test_intensities_do_not_depend_on_units_offset_or_storage_order():
    data = np.random.default_rng(0).random((9, 10, 11))
    stored = Image(4000 * data[::-1].transpose(2, 0, 1) - 2000, np.eye(4)[:, [2, 0, 1, 3]])
    stored.affine[0] = [0, -1, 0, 8]

    cleaned = clean_intensities(stored)

    assert np.allclose(cleaned.affine, np.eye(4))
    assert np.allclose(cleaned.data, clean_intensities(Image(data, np.eye(4))).data, atol=1e-5)
