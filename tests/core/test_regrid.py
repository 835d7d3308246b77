"""The compiled filters and resamplers, against SciPy and scikit-image."""

import numpy as np
import pytest
from nibabel.affines import from_matvec
from scipy import ndimage
from scipy.spatial.transform import Rotation
from skimage.measure import grid_points_in_poly

from hippo_bids.core.image import Grid, Image, centroid_mm
from hippo_bids.imaging.banded import SeparableMap
from hippo_bids.imaging.interpolation import sample_cubic
from hippo_bids.imaging.regrid import nearest_mask, probable_mask, smoothed, transformed
from hippo_bids.shape.raster import fill_polygon

VOLUME = np.random.default_rng(0).random((13, 17, 11)).astype(np.float32)
TURN = from_matvec(0.7 * Rotation.from_rotvec([0.3, -0.2, 0.5]).as_matrix(), [3.1, -1.3, 0.2])
GRID = Grid((19, 15, 21), TURN)


@pytest.mark.parametrize("sigma", [1.3, (0, 0.6, 2.0), 9.0])
def test_smoothing_is_scipys(sigma):
    for volume in (VOLUME, VOLUME.T, VOLUME[:, :1]):
        expected = ndimage.gaussian_filter(volume, sigma, truncate=2.5)
        np.testing.assert_allclose(smoothed(volume, np.array(sigma), 2.5), expected, atol=1e-5)


def test_resampling_is_scipys_within_and_beyond_the_volume():
    linear = ndimage.affine_transform(VOLUME, TURN, 0, GRID.shape, order=1)
    assert 0.1 < np.mean(linear == 0) < 0.9
    np.testing.assert_allclose(transformed(VOLUME, TURN, GRID.shape), linear, atol=1e-5)
    assert np.mean(probable_mask(Image(VOLUME, np.eye(4)), GRID).data != (linear > 0.5)) < 1e-3
    nearest = ndimage.affine_transform(VOLUME > 0.5, TURN, 0, GRID.shape, order=0)
    assert np.array_equal(nearest_mask(Image(VOLUME > 0.5, np.eye(4)), GRID).data, nearest)


def test_cubic_samples_are_scipys_and_missing_outside():
    image = Image(np.random.default_rng(1).random((50, 19, 40)), TURN)
    voxels = np.random.default_rng(2).uniform([20, -2, 30], [28, 20, 41], (500, 3))
    expected = ndimage.map_coordinates(image.data, voxels.T, mode="reflect")
    expected[((voxels < -0.5) | (voxels > np.array(image.data.shape) - 0.5)).any(axis=1)] = np.nan
    found = sample_cubic(image, image.grid.to_world(voxels))
    np.testing.assert_allclose(found, expected, atol=2e-4)
    assert np.isnan(sample_cubic(image, image.grid.to_world(voxels - 100))).all()


def test_banded_matrices_act_as_dense_ones():
    rng = np.random.default_rng(3)
    matrices = [np.triu(np.tril(rng.random((n + 4, n)), 1), -2) for n in VOLUME.shape]
    expected = np.einsum("ai,bj,ck,ijk->abc", *matrices, VOLUME, optimize=True)
    np.testing.assert_allclose(SeparableMap(matrices)(VOLUME), expected, rtol=1e-4)


def test_a_grids_points_and_a_masks_centre_follow_the_affine():
    points_mm = GRID.to_world(np.moveaxis(np.indices(GRID.shape), 0, -1))
    np.testing.assert_allclose(GRID.points_mm(), points_mm, atol=1e-10)
    mask = np.random.default_rng(4).random(GRID.shape) > 0.9
    assert centroid_mm(Image(mask, TURN)) == pytest.approx(points_mm[mask].mean(axis=0))


def test_a_polygon_that_crosses_itself_and_the_edge_is_filled_as_by_scikit_image():
    corners = np.random.default_rng(5).uniform(-5, 35, (12, 2))
    assert np.array_equal(fill_polygon(corners, (30, 26)), grid_points_in_poly((30, 26), corners))
