import numpy as np
import pytest
from scipy import ndimage
from skimage.filters import frangi

from hippo_bids.core import Image
from hippo_bids.simulate.vessels.phantom import Vessel, blood_fraction, centred_grid
from hippo_bids.vessels import vesselness
from hippo_bids.vessels.frangi import derivative_kernels
from hippo_bids.vessels.geometry import distance_to_vessels_mm, length_density

THICK_SLICES = np.diag([0.22, 0.22, 1.0, 1.0])


def test_agrees_with_scikit_image():
    data = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(40, 38, 36)), 1)
    sigmas, inner = (1.5, 2.0), (slice(10, -10),) * 3
    theirs = frangi(data, sigmas, alpha=0.4, beta=0.7, gamma=0.01)
    ours = vesselness(Image(data, np.eye(4)), sigmas, [0.01 * s**2 for s in sigmas], 0.4, 0.7).data
    assert theirs[inner].max() > 0.5
    assert np.quantile(np.abs(ours - theirs)[inner], 0.995) < 0.005


@pytest.mark.parametrize("sigma", [0.01, 0.2, 0.45, 0.8, 3.0])
def test_kernels_are_exact_on_a_parabola_at_any_scale(sigma):
    smooth, first, second = derivative_kernels(sigma)
    x = np.arange(len(smooth)) - len(smooth) // 2
    parabola = 1000 + 3 * x + 2.5 * x**2
    assert (smooth.sum(), first @ parabola, second @ parabola) == pytest.approx((1, 3, 5))


@pytest.mark.parametrize("axis", [0, 1, 2])
def test_a_thin_line_is_a_tube_in_thick_slices_and_a_sheet_is_not(axis):
    line, sheet = np.ones((2, 15, 15, 15))
    np.moveaxis(line, axis, 0)[:, 7, 7] = 0
    np.moveaxis(sheet, axis, 0)[7] = 0

    def at_centre(data):
        return vesselness(Image(data, THICK_SLICES), [0.05, 0.2], 0.01).data[7, 7, 7]

    assert at_centre(line) == pytest.approx(1 - np.exp(-2), abs=0.01)
    assert at_centre(sheet) < 1e-4
    assert at_centre(-line) < 1e-4


def test_threads_and_memory_order_change_nothing():
    data = np.random.default_rng(1).normal(size=(17, 12, 9))
    one = vesselness(Image(data, THICK_SLICES), [0.3], 0.1).data
    three = vesselness(Image(np.asfortranarray(data), THICK_SLICES), [0.3], 0.1, threads=3).data
    assert one.any()
    assert np.array_equal(one, three)


@pytest.mark.parametrize("direction", [(1, 0, 0), (0, 0, 1), (1, 1, 0), (3, 1, 2)])
def test_length_does_not_depend_on_direction(direction):
    grid = centred_grid((24, 24, 24), (0.3, 0.3, 0.6))
    end = 10 * np.array(direction) / np.linalg.norm(direction)
    mask = blood_fraction([Vessel(-end, end, 0.5, False)], grid) > 0.4
    length_mm = length_density(mask, grid.voxel_size_mm).sum() * grid.voxel_volume_mm3
    assert length_mm == pytest.approx(20, rel=0.08)


def test_distance_is_in_millimetres_and_unknown_without_vessels():
    mask, voxel_mm = np.zeros((5, 5, 5), bool), np.array([0.2, 0.2, 1.0])
    assert np.isnan(distance_to_vessels_mm(mask, voxel_mm)).all()
    assert not length_density(mask, voxel_mm).any()
    mask[0, 0, 0] = True
    assert distance_to_vessels_mm(mask, voxel_mm)[4, 0, 2] == pytest.approx(np.hypot(0.8, 2))
