from dataclasses import replace

import numpy as np
import pytest
from scipy import ndimage

from hippo_bids.core import Image
from hippo_bids.imaging.phase import to_radians
from hippo_bids.imaging.rigid import displacement_mm
from hippo_bids.io.formats.images import read_image
from hippo_bids.simulate.vessels import phantom
from hippo_bids.simulate.vessels.truth import as_gradient_echo, recall_and_precision
from hippo_bids.vessels import GradientEcho, map_vessels
from hippo_bids.vessels.alignment import align_time_point
from hippo_bids.vessels.phase_sign import CONVINCING_EVIDENCE, sign_evidence
from hippo_bids.vessels.qsm import lacks_background
from hippo_bids.vessels.swi import (
    HOMODYNE_CUTOFF_PER_MM,
    SwiParts,
    combine_adaptively,
    high_pass_phase,
    swi_parts,
)


@pytest.fixture(scope="module")
def scans(four_time_points):
    return [as_gradient_echo(scan) for scan in four_time_points[2]]


@pytest.fixture(scope="module")
def maps(scans):
    return map_vessels(scans)


def test_motion_is_found(four_time_points, scans):
    vessels, _, simulated = four_time_points
    points_mm, motion = np.array([vessel.start_mm for vessel in vessels]), simulated[-1].motion
    found = align_time_point(scans[0].short_echo, scans[-1].short_echo)
    assert displacement_mm(motion, points_mm) > 0.5
    assert displacement_mm(np.linalg.inv(motion) @ found, points_mm) < 0.25


def test_each_kind_of_vessel_is_in_its_own_mask(four_time_points, maps):
    vessels, grid, _ = four_time_points
    for mask, truth in [
        (maps.microvessels, [v for v in vessels if not v.is_major]),
        (maps.arteries, [v for v in vessels if v.is_major and v.is_artery]),
        (maps.veins, [v for v in vessels if v.is_major and not v.is_artery]),
    ]:
        assert min(recall_and_precision(Image(mask, grid.affine), truth)) >= 0.85


def test_the_combination_blooms_less_than_the_last_scan(scans, maps):
    last = swi_parts(scans[-1], HOMODYNE_CUTOFF_PER_MM).swi
    assert (maps.swi < 0.5 * np.nanmedian(maps.swi)).sum() < 0.6 * (
        last < 0.5 * np.median(last)
    ).sum()


def test_the_combination_falls_back_one_dose_at_a_time():
    def dose(value, steep):
        gradient = np.zeros((60, 1, 1))
        gradient[steep] = 9
        return SwiParts(np.full((60, 1, 1), value), np.full((60, 1, 1), 0.5), gradient)

    doses = [dose(20.0, slice(40, 60)), dose(40.0, slice(20, 60)), dose(80.0, slice(0, 60))]
    combined = combine_adaptively(np.ones((60, 1, 1)), doses, np.ones(3), margin_mm=2)
    assert combined[[17, 18, 37, 38], 0, 0] == pytest.approx([30, 10, 10, 1], abs=0.02)


@pytest.mark.parametrize(
    "voxel_mm, snr", [((0.22, 0.22, 1), 10), ((0.5, 0.5, 2), 60), ((1, 1, 1), 20)]
)
def test_tissue_without_vessels_stays_empty(voxel_mm, snr):
    grid = phantom.centred_grid(np.multiply(voxel_mm, (56, 56, 20)), voxel_mm)
    clean = phantom.tissue_signal(grid.points_mm())[..., None] * [1, 0.86]
    signal = phantom.add_noise(clean, 400 / snr, np.random.default_rng(0))
    signal[:10] = 0
    found = map_vessels(
        [GradientEcho(np.abs(signal), grid.affine, np.angle(signal), (0.0075, 0.015))]
    )
    assert not found.tissue[:10].any()
    assert found.tissue[10:].all()
    assert found.vessels[found.tissue].mean() < 0.005


def test_the_phase_sign_is_told_from_the_vessels(scans):
    assert sign_evidence(scans[0]) > CONVINCING_EVIDENCE
    assert sign_evidence(scans[0].with_opposite_phase()) < -CONVINCING_EVIDENCE


def test_filtered_phase_is_recognised(scans):
    filtered = high_pass_phase(scans[0], HOMODYNE_CUTOFF_PER_MM)[..., None].repeat(2, axis=-1)
    assert lacks_background(replace(scans[0], phase_rad=filtered))
    assert not lacks_background(scans[0])


def test_an_echo_without_phase_still_counts_for_r2star(scans):
    phase = scans[0].phase_rad.copy()
    phase[..., 1] = np.nan
    found = map_vessels([replace(scans[0], phase_rad=phase)])
    assert np.nanmedian(found.r2star_per_s) == pytest.approx(20, rel=0.05)
    assert np.nanmean(found.susceptibility_ppm[found.veins]) > 0.1


def test_the_papers_constants_follow_the_intensity_scale(scans):
    last = replace(scans[-1], phase_rad=None)
    usual, faint = (
        map_vessels([replace(last, magnitude=gain * last.magnitude)], paper_constants=True)
        for gain in (1, 0.001)
    )
    assert usual.microvessels.mean() > 0.01
    assert not faint.microvessels.any()
    assert usual.arteries is None and usual.veins is None and usual.r2star_per_s is None


def test_real_veins(real_data):
    folder = real_data / "veins/sub-01/anat"
    magnitude, phase = (
        np.stack([read_image(path).data for path in sorted(folder.glob(f"*{part}*.nii.gz"))], -1)
        for part in ("mag", "phase")
    )
    affine = read_image(next(folder.glob("*.nii.gz"))).affine
    scan = GradientEcho(magnitude, affine, to_radians(phase, folder), (0.004, 0.008, 0.012))
    found = map_vessels([scan])
    slab = slice(11, 19)
    projection = magnitude[:, :, slab, -1].min(axis=2)
    dark = projection < 0.75 * ndimage.median_filter(projection, 11)
    marked = found.vessels[:, :, slab].any(axis=2)
    assert ndimage.binary_dilation(marked)[dark].mean() > 0.9
    assert marked.mean() < 0.2
    brighter = map_vessels([replace(scan, magnitude=1000 * magnitude)])
    assert brighter.microvessels.mean() == pytest.approx(found.microvessels.mean(), rel=0.01)
