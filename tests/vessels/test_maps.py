"""R2* and susceptibility against closed forms."""

import numpy as np
import pytest

from hippo_bids.core.box import window_around
from hippo_bids.imaging.resample import sample
from hippo_bids.io.formats.images import read_image, read_label_image
from hippo_bids.simulate.vessels.phantom import add_noise, centred_grid
from hippo_bids.vessels import GradientEcho, fit_r2star, map_susceptibility
from hippo_bids.vessels.swi import high_pass_phase


def field_of_ball_ppm(offsets_mm, radius_mm, chi_ppm):
    distance = np.maximum(np.linalg.norm(offsets_mm, axis=-1), 1e-6)
    outside = (
        chi_ppm / 3 * (radius_mm / distance) ** 3 * (3 * (offsets_mm[..., 2] / distance) ** 2 - 1)
    )
    return np.where(distance > radius_mm, outside, 0)


@pytest.mark.parametrize("times", [(0.0075, 0.015), (0.004, 0.01, 0.017, 0.025, 0.04)])
@pytest.mark.parametrize("rate", [15, 60])
def test_r2star_in_noise(times, rate):
    clean = np.tile(1e-4 * np.exp(-rate * np.array(times)), (20_000, 1))
    magnitude = np.abs(add_noise(clean, 4e-6, np.random.default_rng(0)))
    assert fit_r2star(magnitude, times).mean() == pytest.approx(rate, rel=0.05)


def test_r2star_is_unknown_without_signal():
    rates = fit_r2star(np.array([[0, 0, 0], [5, 0, 0], [np.nan] * 3, [4, 2, 0]]), (1, 2, 3))
    assert np.isnan(rates[:3]).all()
    assert rates[3] == pytest.approx(np.log(2), rel=1e-3)


@pytest.mark.parametrize(
    "tilt_deg, times, chi_ppm",
    [(0, (0.0075, 0.015), 0.2), (30, (0.005, 0.011, 0.023), -0.1), (-30, (0.02,), 0.2)],
)
def test_susceptibility_of_a_ball_beside_a_sinus(tilt_deg, times, chi_ppm):
    grid = centred_grid((40, 40, 40), (0.8, 0.8, 1.25), tilt_deg)
    points = grid.points_mm()
    sinus = field_of_ball_ppm(points - [10, 30, -35], 12, 9.4)
    hz = 42.577 * 3 * (field_of_ball_ppm(points, 4, chi_ppm) + sinus) + 70
    coil_phase = 2 + (points[..., :1] / 30) ** 2 * (len(times) > 1)
    clean = np.exp((2j * np.pi * hz[..., None] - 20) * np.array(times) + 1j * coil_phase)
    signal = add_noise(clean, 0.02, np.random.default_rng(0))
    chi = map_susceptibility(
        GradientEcho(np.abs(signal), grid.affine, np.angle(signal), times, 3.0)
    )
    distance = np.linalg.norm(points, axis=-1)
    assert chi.data[distance < 3].mean() == pytest.approx(chi_ppm, rel=0.15)
    assert np.abs(chi.data[(distance > 6) & (distance < 11)]).mean() < 0.1 * abs(chi_ppm)
    assert np.isnan(chi.data[0]).all()


@pytest.mark.parametrize("is_left", [True, False])
def test_the_skull_base_does_not_swamp_a_real_hippocampus(real_data, is_left):
    folder = real_data / "philips"
    magnitudes, phases = (
        [read_image(folder / f"sub-01/fmap/sub-01_{part}{echo}.nii.gz") for echo in (1, 2)]
        for part in ("magnitude", "phase")
    )
    labels = read_label_image(folder / "derivatives/reference/sub-01/anat/sub-01_dseg.nii.gz")
    points = labels.grid.to_world(np.argwhere(labels.data))
    points = points[(points[:, 0] < points[:, 0].mean()) == is_left]
    window = window_around(phases[0].grid, points, 12)
    magnitude, phase = (
        np.stack([i.data[window] for i in part], -1) for part in (magnitudes, phases)
    )
    scan = GradientEcho(magnitude, phases[0].crop(window).affine, phase, (0.0023, 0.0046), 3.0)
    chi = sample(map_susceptibility(scan), points, order=0)
    assert np.isfinite(chi).mean() > 0.85
    assert abs(np.nanmean(chi)) < 0.03
    assert np.nanstd(chi) < 0.07


def test_a_phase_slope_leaves_no_line_where_the_data_end():
    grid = centred_grid((30, 30, 4), (0.5, 0.5, 1))
    phase = (grid.points_mm() @ [0.3, -0.2, 1])[..., None]
    magnitude = np.ones_like(phase)
    magnitude[45:] = 0
    assert np.abs(high_pass_phase(GradientEcho(magnitude, grid.affine, phase), 0.31)).max() < 0.05
