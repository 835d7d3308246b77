import shutil
import subprocess
from itertools import product

import nibabel as nib
import numpy as np
import pytest
from scipy import ndimage
from scipy.spatial.transform import Rotation

from hippo_bids.core import Image
from hippo_bids.core.gradients import GradientTable
from hippo_bids.diffusion import denoise, super_resolve, unring
from hippo_bids.diffusion.geometry import Distortion, corrected_mean
from hippo_bids.diffusion.kernels.denoising import denoise_complex, gaussian_noise_sd
from hippo_bids.diffusion.kernels.low_rank import low_rank_part
from hippo_bids.diffusion.series import Series
from hippo_bids.imaging.filters import gaussian
from hippo_bids.imaging.interpolation import (
    evaluate_linear,
    evaluate_spline,
    sample_band_limited,
    spline_coefficients,
)
from hippo_bids.imaging.resample import resample


def test_the_spline_is_scipys():
    rng = np.random.default_rng(0)
    volume, indices = rng.random((14, 15, 16)), rng.uniform(-0.5, 13.5, (500, 3))
    expected = ndimage.map_coordinates(volume, indices.T, mode="reflect")
    assert evaluate_spline(spline_coefficients(volume), indices) == pytest.approx(
        expected, abs=1e-4
    )


def test_the_linear_interpolation_and_the_gaussian_are_scipys():
    rng = np.random.default_rng(0)
    volume, indices = rng.random((14, 15, 1)), rng.uniform(-2, 16, (500, 3))
    expected = ndimage.map_coordinates(volume, indices.T, order=1, mode="nearest")
    assert evaluate_linear(volume, indices) == pytest.approx(expected, abs=1e-4)
    sigma = np.array([5, 0, 1.2])
    assert gaussian(volume, sigma) == pytest.approx(ndimage.gaussian_filter(volume, sigma), 1e-4)


@pytest.mark.parametrize("unit", [1, 1j])
@pytest.mark.parametrize("shape", [(150, 343), (343, 150)])
def test_a_large_patch_keeps_the_components_of_a_full_decomposition(shape, unit):
    rng = np.random.default_rng(0)
    left, right = rng.normal(size=(shape[0], 12)), rng.normal(size=(12, shape[1]))
    real, imaginary = rng.normal(0, np.sqrt(0.5), (2, *shape))
    patch = left * np.geomspace(0.5, 500, 12) @ right + real + unit * imaginary
    vectors = np.linalg.svd(patch)[0][:, :12]
    kept, noise_sd = low_rank_part(patch)
    assert np.std(kept - vectors @ vectors.conj().T @ patch) < 0.1
    assert noise_sd == pytest.approx(1, rel=0.02)
    assert low_rank_part(left @ right)[0] == pytest.approx(left @ right, abs=1e-5)


def decays(count):
    rng = np.random.default_rng(1)
    return 100 * np.exp(-rng.uniform(0.5, 1, (12, 12, 12, 1)) * np.linspace(0, 8, count))


@pytest.mark.parametrize("count", [16, 130])
def test_denoising_finds_the_noise_level_and_removes_most_of_it(count):
    truth = decays(count)
    noisy = truth + np.random.default_rng(2).normal(0, 3, truth.shape)
    denoised, noise_sd = denoise(noisy)
    assert np.median(noise_sd) == pytest.approx(3, rel=0.04)
    assert np.std(denoised - truth) < 1.5
    assert np.array_equal(denoise(noisy, threads=2)[0], denoised)


def test_the_noise_level_holds_at_the_rician_floor_and_beside_masked_voxels():
    truth = decays(64)
    real, imaginary = np.random.default_rng(3).normal(0, 4, (2, *truth.shape))
    magnitude = np.hypot(truth + real, imaginary)
    magnitude[:3] = 0
    denoised, noise_sd = denoise(magnitude)
    assert not denoised[:3].any()
    assert np.median(noise_sd[3:]) < 3.7
    assert np.median(gaussian_noise_sd(denoised, noise_sd)[3:]) == pytest.approx(4, rel=0.05)


def ringing_rectangle(size_x, size_y):
    """The truncated Fourier series of a rectangle of height 1."""

    def profile(size, centre, width):
        frequencies = np.fft.fftfreq(size)
        spectrum = width * np.sinc(width * frequencies) * np.exp(-2j * np.pi * centre * frequencies)
        return np.fft.ifft(spectrum).real

    return np.outer(profile(size_x, 20.0, 20.1), profile(size_y, 18.0, 16.1))[..., None]


def test_unringing_flattens_a_rectangle_also_within_a_window():
    ringing = ringing_rectangle(40, 37)
    whole, inside = unring(ringing), np.s_[13:28, 13:24]
    assert np.std(whole[inside]) < 0.3 * np.std(ringing[inside])
    assert whole[inside].mean() == pytest.approx(1, abs=0.01)
    assert unring(ringing, inside) == pytest.approx(whole[inside], abs=1e-3)


@pytest.mark.skipif(not shutil.which("mrdegibbs"), reason="MRtrix3 is not installed")
def test_unringing_agrees_with_mrdegibbs(tmp_path):
    ringing = ringing_rectangle(40, 37) + np.random.default_rng(0).normal(0, 0.02, (40, 37, 3))
    nib.save(nib.Nifti1Image(ringing, np.eye(4)), tmp_path / "in.nii")
    subprocess.run(["mrdegibbs", "-quiet", "in.nii", "out.nii"], cwd=tmp_path, check=True)
    theirs = nib.load(tmp_path / "out.nii").get_fdata()
    assert np.std(unring(ringing) - theirs) < 0.05 * np.std(ringing - theirs)


def halved(fine):
    x, y, z = (size // 2 for size in fine.shape)
    affine = np.diag([2.0, 2, 2, 1])
    affine[:3, 3] = 0.5
    return Image(fine.reshape(x, 2, y, 2, z, 2).mean(axis=(1, 3, 5)), affine)


def tissues(shape=(24, 24, 24)):
    smooth = ndimage.gaussian_filter(np.random.default_rng(4).normal(size=shape), 2.5)
    classes = np.digitize(smooth, np.percentile(smooth, [35, 75]))
    contrasts = ([60.0, 200, 100], [20.0, 60, 90])
    return (ndimage.gaussian_filter(np.take(levels, classes), 0.4) for levels in contrasts)


def test_super_resolution_follows_its_equation():
    truth, guide = tissues((12, 14, 16))
    low = halved(truth)

    def children(values):
        return np.kron(values, np.ones((2, 2, 2)))

    def shifted(values, offset):
        return np.roll(values, offset, (0, 1, 2))

    fine, inner = children(low.data), np.s_[3:-3, 3:-3, 3:-3]
    present = np.pad(np.ones(truth.shape), 3)
    padded_guide = np.pad(guide / np.sqrt(np.mean(guide**2)), 3)
    for sharpness in (1, 2, 4, 6, 8, 16):
        padded, total, weight = np.pad(fine, 3, mode="edge"), 0, 0
        for offset in product(range(-2, 3), repeat=3):
            patches = ndimage.uniform_filter((padded - shifted(padded, offset)) ** 2, 3)
            distance = (
                patches / np.mean(low.data**2) + (padded_guide - shifted(padded_guide, offset)) ** 2
            )
            each = np.exp(-(sharpness**2) * distance) * shifted(present, offset)
            total, weight = total + each * shifted(padded, offset), weight + each
        fine = total[inner] / weight[inner]
        fine += children(low.data - halved(fine).data)
    result = super_resolve(low, Image(guide, np.eye(4))).data
    assert np.std(result - fine) < 0.05 * np.std(children(low.data) - fine)
    assert halved(result).data == pytest.approx(low.data, rel=1e-3)


def test_super_resolution_of_a_tilted_slab_of_thick_slices_beats_cubic_interpolation():
    truth, guide = (Image(data, np.eye(4)) for data in tissues())
    affine = np.eye(4)
    affine[:3, :3] = Rotation.from_euler("xz", [25, 10], degrees=True).as_matrix() * [1.5, 1.5, 3]
    affine[:3, 3] = 11.5 - affine[:3, :3] @ [11.5, 11.5, 2]
    centres = np.moveaxis(np.indices((24, 24, 5)), 0, -1).reshape(-1, 3)
    parts = [
        ndimage.map_coordinates(
            truth.data,
            Image(truth.data, affine).grid.to_world(centres + part).T,
            order=1,
            mode="nearest",
        )
        for part in product((-0.375, -0.125, 0.125, 0.375), repeat=3)
    ]
    slab = Image(np.mean(parts, axis=0).reshape(24, 24, 5), affine)
    result, cubic = super_resolve(slab, guide).data, resample(slab, guide.grid, order=3).data
    assert 0.2 < np.isnan(result).mean() < 0.6
    assert np.mean(np.isnan(result) != np.isnan(cubic)) < 0.01
    assert np.nanstd(result - truth.data) < 0.8 * np.nanstd(cubic - truth.data)


def test_a_lesion_that_the_guide_lacks_survives():
    truth, guide = tissues()
    lesion = np.linalg.norm(np.indices(truth.shape) - 11.2, axis=0) < 3
    healthy, ill = (
        super_resolve(halved(truth + extra * lesion), Image(guide, np.eye(4))).data
        for extra in (0, 80)
    )
    assert (ill - healthy)[lesion].mean() > 0.7 * 80


def test_the_mean_of_many_volumes_at_rest_is_their_plain_mean():
    data = np.random.default_rng(0).uniform(50, 100, (44, 42, 40, 19)).astype(np.float32)
    table = GradientTable.create(np.zeros(19), np.zeros((19, 3)))
    series = Series.create("rest", Image(data, np.diag([2.0, 2, 2, 1])), table)
    mean = corrected_mean(series, np.arange(1, 19), Distortion(), series.grid, threads=2)
    np.testing.assert_allclose(mean.data, data[..., 1:].mean(axis=-1), rtol=1e-3)


def test_super_resolution_makes_no_anisotropy_from_noise():
    truth, guide = tissues()
    low, rng = halved(truth), np.random.default_rng(5)
    shell = low.with_data(0.4 * low.data[..., None] + rng.normal(0, 4, (*low.data.shape, 24)))
    series = low.with_data(np.concatenate([low.data[..., None], shell.data], axis=3))
    guide = Image(guide, np.eye(4))

    sharp = super_resolve(series, guide).data[..., 1:]

    volumes = [resample(low.with_data(shell.data[..., v]), guide.grid, order=3) for v in range(24)]
    cubic = np.stack([volume.data for volume in volumes], axis=-1)
    assert sharp.std(axis=3).mean() < 1.1 * cubic.std(axis=3).mean()
    errors = [np.std(each.mean(axis=3) - 0.4 * truth) for each in (sharp, cubic)]
    assert errors[0] < 0.7 * errors[1]


def test_noise_between_voxels_is_as_strong_as_on_them():
    noise = np.random.default_rng(0).normal(size=(30, 30, 30))
    between = np.argwhere(np.ones((20, 20, 20))) + 5.4
    assert sample_band_limited(noise, between).std() == pytest.approx(1, abs=0.07)
    assert evaluate_spline(spline_coefficients(noise), between).std() < 0.75


@pytest.mark.parametrize("fraction", [7 / 8, 6 / 8, 5 / 8])
@pytest.mark.parametrize("axis", [0, 1])
def test_the_ringing_of_partial_fourier_is_removed(fraction, axis):
    frequencies = np.fft.fftfreq(96)
    spectrum = 40.3 * np.sinc(40.3 * frequencies) * np.exp(-2j * np.pi * 48 * frequencies)
    line = np.abs(np.fft.ifft(spectrum * (frequencies < fraction - 0.5)))
    ringing = np.moveaxis(np.tile(line[:, None, None], (1, 12, 1)), 0, axis)

    def ripple(image):
        return np.moveaxis(image, axis, 0)[33:64].std()

    assert ripple(unring(ringing, None, fraction, axis)) < 0.7 * ripple(unring(ringing))


def test_complex_denoising_leaves_no_noise_floor():
    truth, rng = np.tile(decays(64), (2, 2, 1, 1)), np.random.default_rng(6)
    ramps = np.tensordot(np.indices((24, 24)).T, rng.normal(0, 0.1, (2, 12, 64)), 1)
    signal = truth * np.exp(1j * (ramps + rng.uniform(0, 7, (12, 64))))
    signal += rng.normal(0, 4, truth.shape) + 1j * rng.normal(0, 4, truth.shape)

    denoised, noise_sd = denoise_complex(np.abs(signal), np.angle(signal), 2)

    faint = (truth > 2) & (truth < 5)
    floor = (denoise(np.abs(signal))[0] - truth)[faint].mean()
    assert abs((denoised - truth)[faint].mean()) < 0.25 * floor
    assert np.median(noise_sd) == pytest.approx(4, rel=0.06)
