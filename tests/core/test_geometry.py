import nibabel as nib
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

from hippo_bids.core import Grid, Image
from hippo_bids.core.box import box_around, window_around
from hippo_bids.imaging.resample import resample, resample_labels, sample

OBLIQUE = nib.affines.from_matvec(
    Rotation.from_euler("xz", [20, -12], degrees=True).as_matrix() * [1.0, 1.5, 2.0], [-9, 4, 30]
)
storage_orders = st.tuples(st.permutations(range(3)), st.tuples(*[st.sampled_from([1, -1])] * 3))


def stored_as(image, order):
    other = nib.Nifti1Image(image.data, image.affine).as_reoriented(np.transpose(order))
    return Image(np.asarray(other.dataobj), other.affine)


def ramp(grid):
    return Image((grid.points_mm() @ [1.0, -2.0, 0.5]).astype(np.float32), grid.affine)


def block():
    mask = np.zeros((20, 18, 16), np.uint8)
    mask[5:9, 3:12, 6:8] = 1
    return Image(mask, OBLIQUE)


@given(storage_orders)
def test_canonical_form_and_box_do_not_depend_on_storage(order):
    other = stored_as(block(), order)
    np.testing.assert_array_equal(other.canonical().data, block().data)
    assert box_around(other, 3.0, 0.8).matches(box_around(block(), 3.0, 0.8), 1e-3)


def test_box_at_native_size_holds_the_mask_voxel_for_voxel():
    box = box_around(block(), 4.0, block().grid.voxel_size_mm)
    assert box.shape == (4 + 8, 9 + 6, 2 + 4)
    inside = resample(block(), box, order=1, fill=0).data
    np.testing.assert_allclose(inside[4:8, 3:12, 2:4], 1, atol=1e-5)
    assert inside.sum() == pytest.approx(block().data.sum(), rel=1e-4)


@pytest.mark.parametrize("order", [1, 3])
def test_resampling_with_a_transform_reproduces_a_ramp(order):
    image = ramp(Grid((40, 40, 40), OBLIQUE))
    centre = image.grid.corners_mm().mean(axis=0)
    target = Grid((6, 6, 6), nib.affines.from_matvec(np.eye(3) * 0.7, centre))
    shift = nib.affines.from_matvec(np.eye(3), [2, 0, 0])
    np.testing.assert_allclose(
        resample(image, target, shift, order).data, ramp(target).data + 2, atol=2e-3
    )


def test_outside_is_unknown_not_zero():
    far = Grid((2, 2, 2), nib.affines.from_matvec(np.eye(3), [500, 0, 0]))
    assert np.isnan(sample(block(), far.points_mm())).all()
    assert not resample_labels(block(), far).data.any()


def test_a_crop_stays_in_its_world_place():
    image = ramp(block().grid)
    cropped = image.crop(window_around(image.grid, image.grid.to_world([[9, 9, 9]]), 3.0))
    assert cropped.grid.shape == (7, 5, 5)
    np.testing.assert_allclose(cropped.data, ramp(cropped.grid).data, atol=1e-4)
