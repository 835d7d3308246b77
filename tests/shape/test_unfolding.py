import numpy as np
import pytest

from hippo_bids.core import Grid, Image
from hippo_bids.core.image import transform_points
from hippo_bids.shape.lamellae import Lamellae
from hippo_bids.shape.unfolding import Sampler, commonest_label, core_points, face_points


@pytest.fixture(scope="module")
def sampler(model, label):
    return Sampler(core_points(model), label)


def test_a_ramp_on_other_voxels_lands_in_its_place(model, sampler):
    affine = np.array([[0, -1.5, 0, 50], [1.5, 0, 0, -60], [0, 0, 1.5, -40], [0, 0, 0, 1]])
    ramp = Grid((60, 40, 40), affine).points_mm()[..., 1]
    errors = (sampler(Image(ramp, affine)) - model.medial_surface().points[:, 1]).reshape(129, 49)
    assert np.abs(errors[40:100, 15:34]).max() < 0.4
    assert np.abs(errors).max() < 2.5


def test_nothing_leaks_in_from_outside_the_label(sampler, label):
    values = sampler(label.with_data(np.where(label.data, 1.0, 100.0)))
    np.testing.assert_allclose(values, 1, atol=1e-3)
    masked = sampler(label.with_data(np.where(label.data, 1.0, np.nan)))
    np.testing.assert_allclose(masked, 1)


@pytest.mark.parametrize("beyond", ["cropped", "nan"])
def test_outside_the_coverage_is_nan(model, sampler, label, beyond):
    half = label.data.shape[1] // 2
    data = np.full(label.data.shape, 7.0)
    data[:, half:] = np.nan
    values = sampler(label.with_data(data[:, :half] if beyond == "cropped" else data))
    rows = label.grid.to_voxel(model.medial_surface().points)[:, 1]
    assert np.isnan(values[rows > half + 1]).all()
    np.testing.assert_allclose(values[rows < half - 2], 7)

    profile = Lamellae.of(model, 2.0).means(values.reshape(129, 49))
    assert np.isnan(profile[0])
    np.testing.assert_allclose(profile[np.isfinite(profile)], 7)


def test_the_profile_of_u_is_each_lamellas_middle(model):
    lamellae = Lamellae.of(model, 3.0)
    np.testing.assert_allclose(
        lamellae.means(np.linspace(0, 1, 129)), lamellae.middles_u, atol=2e-3
    )


def test_each_face_gets_its_own_subfields(model, label, tilt):
    _, y, z = np.moveaxis(transform_points(np.linalg.inv(tilt), label.grid.points_mm()), -1, 0)
    labels = label.with_data(np.where(z > 0, np.where(y > 0, 4, 9), 2) * label.data)
    names = {2: "Sub", 4: "CA1", 9: "CA1"}
    for side, expected in ((1, 4), (-1, 2)):
        found = commonest_label(face_points(model, side), labels, names, label).reshape(129, 49)
        assert (found[15:-15, 8:-8] == expected).all()
