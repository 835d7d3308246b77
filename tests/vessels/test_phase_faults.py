"""Faults are put in with plain NumPy; the truth is the map of the scan without them."""

from dataclasses import replace

import nibabel as nib
import numpy as np
import pytest
from scipy import ndimage

from hippo_bids.simulate.vessels.truth import as_gradient_echo
from hippo_bids.vessels import GradientEcho, map_susceptibility, repair_phase

SHAPE, VOXEL_MM = (36, 32, 20), (0.8, 0.8, 1.2)
X_MM, Y_MM, Z_MM = (np.indices(SHAPE).T * VOXEL_MM).T[..., None]


def head(times_ms, snr=60):
    """Tissue at 3 T in a sloping background field: the closed-form field of three balls."""
    rng, times_s = np.random.default_rng(0), np.array(times_ms) / 1000
    ppm = 0.004 * Z_MM - 0.002 * X_MM + 1e-4 * ((X_MM - 14) ** 2 - (Y_MM - 12) ** 2)
    for x, y, z, chi in ((9, 9, 11, 0.2), (19, 16, 13, 0.15), (20, 7, 9, -0.1)):
        squared = (X_MM - x) ** 2 + (Y_MM - y) ** 2 + (Z_MM - z) ** 2 + 1e-9
        outside = chi / 3 * 2.5**3 * (3 * (Z_MM - z) ** 2 / squared - 1) / squared**1.5
        ppm = ppm + np.where(squared > 2.5**2, outside, 0)
    signal = np.exp((2j * np.pi * 127.7 * ppm - 25) * times_s + 1j * (2 + 0.01 * Y_MM))
    signal += rng.normal(0, 1 / snr, (*signal.shape, 2)) @ [1, 1j]
    return GradientEcho(
        np.abs(signal), np.diag([*VOXEL_MM, 1]), np.angle(signal), tuple(times_s), 3.0
    )


def plus(scan, extra_rad):
    return replace(scan, phase_rad=np.angle(np.exp(1j * (scan.phase_rad + extra_rad))))


def agreement(scan, clean):
    """The correlation of their maps; a voxel that is lost counts as zero."""
    found, truth = (map_susceptibility(one).data for one in (scan, clean))
    known = np.isfinite(truth)
    return np.corrcoef(np.nan_to_num(found[known]) + 1e-9 * truth[known] ** 2, truth[known])[0, 1]


def told(notes):
    return [(note.level, note.code) for note in notes]


@pytest.mark.parametrize(
    ("times_ms", "axis", "echoes"),
    [([20], 2, 1), ([7, 15], 0, 1), ([5, 10, 17, 22], 1, 1), ([5, 10, 15], 2, [0, 1, 0])],
)
def test_pi_in_every_second_slice_is_undone_exactly(times_ms, axis, echoes):
    clean = head(times_ms)
    faulty = plus(clean, np.pi * (np.indices(SHAPE)[axis, ..., None] % 2) * echoes)
    mended, notes = repair_phase(faulty)
    assert told(notes) == [("assumed", "phase-alternating")]
    assert np.abs(np.angle(np.exp(1j * (mended.phase_rad - clean.phase_rad)))).max() < 1e-5


@pytest.mark.parametrize(
    ("times_ms", "ramp_rad", "signs"),
    [
        ([7, 12], 0.2 * X_MM, [1, -1]),
        ([7, 12], -0.4 * Y_MM, [1, 1]),
        ([4, 8, 12], 0.2 * Y_MM + 0.4, [1, -1, 1]),
        ([5, 9, 15, 19, 26], 0.1 * X_MM - 0.15 * Z_MM, [-1, 1, -1, 1, -1]),
    ],
    ids=["two echoes", "monopolar", "three echoes", "uneven and oblique"],
)
def test_readout_ramps_are_removed(times_ms, ramp_rad, signs):
    clean = head(times_ms)
    faulty = plus(clean, ramp_rad * signs)
    mended, notes = repair_phase(faulty)
    assert told(notes) == [("assumed", "phase-ramps")]
    assert agreement(faulty, clean) < 0.85 and agreement(mended, clean) > 0.97


def test_an_echo_without_phase_keeps_the_others_polarities():
    clean = head([4, 8, 12, 16])
    clean.phase_rad[..., 1] = np.nan
    mended, notes = repair_phase(plus(clean, 0.2 * X_MM * [1, -1, 1, -1]))
    assert told(notes) == [("assumed", "phase-ramps")] and agreement(mended, clean) > 0.97


@pytest.mark.parametrize("snr", [8, 500])
@pytest.mark.parametrize("times_ms", [[25], [7, 15], [3, 6, 11, 20, 40, 80]])
def test_clean_phase_is_not_touched(times_ms, snr):
    scan = head(times_ms, snr)
    assert repair_phase(scan) == (scan, [])


def test_contrast_and_blooming_are_no_fault(four_time_points):
    for scan in map(as_gradient_echo, four_time_points[2]):
        assert repair_phase(scan) == (scan, [])


def test_a_fine_scan_is_judged_by_a_sample_and_mended_whole(four_time_points):
    clean = as_gradient_echo(four_time_points[2][0])
    x, y, _ = np.indices(clean.grid.shape)[..., None]
    mended, notes = repair_phase(plus(clean, np.pi * (x % 2) + 0.1 * y * [1, -1]))
    assert [note.code for note in notes] == ["phase-alternating", "phase-ramps"]
    assert agreement(mended, clean) > 0.95


def test_a_blank_box_is_left_alone():
    scan = head([5, 10, 15])
    scan.magnitude[:] = 0
    assert repair_phase(scan) == (scan, [])


@pytest.fixture(scope="module")
def veins(real_data):
    magnitude, phase = (
        [nib.load(path) for path in sorted(real_data.glob(f"veins/sub-01/anat/*-{part}_*.gz"))]
        for part in ("mag", "phase")
    )
    values, stored = (np.stack([i.get_fdata() for i in part], -1) for part in (magnitude, phase))
    phase_rad = stored / np.abs(stored).max() * np.pi
    return GradientEcho(values, magnitude[0].affine, phase_rad, (0.004, 0.008, 0.012), 7.0)


def test_both_faults_at_once_in_a_real_scan(veins):
    assert repair_phase(veins) == (veins, [])
    _, y, z = np.indices(veins.grid.shape)[..., None]
    mended, notes = repair_phase(plus(veins, np.pi * (z % 2) + 0.06 * y * [-1, 1, -1]))
    assert [note.code for note in notes] == ["phase-alternating", "phase-ramps"]
    assert agreement(mended, veins) > 0.99


def test_a_real_whole_head_is_not_touched(real_data):
    magnitude, phase = (
        [nib.load(path) for path in sorted(real_data.glob(f"philips/sub-01/fmap/*_{part}?.nii.gz"))]
        for part in ("magnitude", "phase")
    )
    values, phase_rad = (np.stack([i.get_fdata() for i in part], -1) for part in (magnitude, phase))
    scan = GradientEcho(values, magnitude[0].affine, phase_rad, (0.0023, 0.0046), 3.0)
    assert repair_phase(scan) == (scan, [])


def blobs(shape, sigma):
    field = ndimage.gaussian_filter(np.random.default_rng(1).normal(size=shape[:3]), sigma)
    return field[..., None] / field.std()


UNEXPLAINED = {
    "two echoes swapped": (lambda p: p[..., [0, 2, 1]], "phase-nonlinear"),
    "one echo negated": (lambda p: p * [1, 1, -1], "phase-nonlinear"),
    "one echo of another scan": (lambda p: p + blobs(p.shape, 6) * [0, 0.4, 0], "phase-nonlinear"),
    "an offset in each slice": (lambda p: p + np.arange(p.shape[2])[:, None] ** 3, "phase-rough"),
    "a rough field": (lambda p: p + blobs(p.shape, 1.5) * [0.5, 1, 1.5], "phase-rough"),
    "noise alone": (lambda p: 10 * blobs(p.shape, 0) + 0 * p, "phase-rough"),
}


@pytest.mark.parametrize("fault", UNEXPLAINED)
def test_phase_that_no_field_explains_is_flagged(veins, fault):
    change, code = UNEXPLAINED[fault]
    _, notes = repair_phase(plus(replace(veins, phase_rad=change(veins.phase_rad)), 0))
    assert told(notes) == [("flag", code)]
