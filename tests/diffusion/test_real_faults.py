"""Faults put into the real Siemens series by code that shares nothing with the product."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import ndimage

from benchmarks import dwi_faults as faults
from benchmarks.diffusion_faults import QUICK, RealScan
from hippo_bids.core import GradientTable, Image, InputError, MeasuredField
from hippo_bids.core.image import centroid_mm, transform_points
from hippo_bids.imaging.registration.coregister import coregister
from hippo_bids.io.readers import read_dwi

NO_FIELD = MeasuredField(Image(np.zeros((8, 8, 8), np.float32), np.diag([30.0, 30, 30, 1])))


@pytest.fixture(scope="module")
def scan(real_data):
    return RealScan(real_data, "siemens")


@pytest.fixture(scope="module")
def clean(scan):
    return scan.measure(scan.series)


def with_data(series, data, affine=None):
    return replace(series, image=Image(data, series.image.affine if affine is None else affine))


def codes(outcome):
    return {note.code for note in outcome.notes if note.level in ("warning", "flag")}


def assert_like(found, clean, fa=0.05, md=0.02):
    assert found.flags == []
    assert found.fa == pytest.approx(clean.fa, rel=fa)
    assert found.md == pytest.approx(clean.md, rel=md)


def test_the_clean_series_is_left_alone(clean):
    confounds = clean.corrected.confounds
    assert codes(clean) == set()
    assert not (
        confounds.dropout_slices + confounds.rescaled_slices + confounds.slice_motion_mm
    ).any()
    assert set(confounds.signal_fault) == set(confounds.drift) == {1}


def test_several_faults_at_once_are_repaired_and_named(scan, clean):
    data, middle = scan.series.image.data.astype(np.float32), scan.middle
    data[..., 5] *= 0.4
    data[..., 9] = 0
    data[:, :, [middle - 2, middle, middle + 2], 0] *= 0.8
    data[:, :, middle, 12] *= 0.3
    data[:, :, middle + 1, 15] += 0.8 * data[..., 15].max() * (np.arange(72) % 3 == 0) / 4

    found = scan.measure(with_data(scan.series, data))

    assert_like(found, clean)
    confounds = found.corrected.confounds
    assert confounds.signal_fault[5] == pytest.approx(0.4, rel=0.05)
    assert np.flatnonzero(confounds.rescaled_slices).tolist() == [0]
    assert np.flatnonzero(confounds.dropout_slices).tolist() == [9, 12, 15]
    said = " ".join(note.text for note in found.notes if note.code == "dwi-repaired")
    assert all(f"volume {volume} of" in said for volume in (0, 5, 9))


def test_nods_within_a_third_of_the_volumes_are_undone(scan, clean):
    nodded = scan.with_fault(faults.nods, 0)
    found = scan.measure(nodded)
    assert_like(found, clean, fa=0.03)
    changed = (nodded.image.data != scan.series.image.data).any(axis=(0, 1, 2))
    assert np.array_equal(found.corrected.confounds.slice_motion_mm > 0.5, changed)


def test_sub_voxel_shifts_do_not_lower_anisotropy(scan, clean):
    assert_like(scan.measure(scan.with_fault(faults.sub_voxel_shifts, 0)), clean, fa=0.03)


@pytest.mark.parametrize(
    ("fault", "code"),
    [(faults.dark_b0, "b0-doubtful"), (faults.shuffled_directions, "gradient-table-misfit")],
)
def test_what_cannot_be_repaired_is_flagged_with_its_cause(scan, fault, code):
    assert code in scan.measure(scan.with_fault(fault, 0)).flags


def test_shuffled_directions_are_flagged_whichever_repairs_are_skipped(scan):
    skipped = (*QUICK, "outliers", "slice-motion", "denoise", "unring")
    found = scan.measure(scan.with_fault(faults.shuffled_directions, 0), skipped)
    assert "gradient-table-misfit" in found.flags


@pytest.mark.parametrize(
    ("degrees", "shifts_mm"),
    [(np.linspace(0, 27, 9), np.zeros(9)), (np.zeros(9), [0, 12] * 4 + [0])],
)
def test_a_large_turn_or_constant_restlessness_is_flagged(scan, degrees, shifts_mm):
    image = scan.series.image
    volumes = [
        faults.moved(
            image.data[..., v].astype("f4"), image.affine, np.r_[0, 0, turn], np.r_[mm, 0, 0]
        )
        for v, (turn, mm) in enumerate(zip(degrees, shifts_mm, strict=True))
    ]
    few = replace(scan.series, gradients=scan.series.gradients.select(np.arange(9)))
    skipped = (*QUICK, "slice-motion", "denoise", "unring")
    assert "much-motion" in scan.measure(with_data(few, np.stack(volumes, 3)), skipped).flags


def test_a_slice_that_most_volumes_lost_is_flagged(scan):
    data = scan.series.image.data.astype(np.float32)
    data[:, :, scan.middle : scan.middle + 2, 1:15:2] *= 0.2
    assert "dwi-beyond-repair" in scan.measure(with_data(scan.series, data)).flags


def test_a_residual_far_above_the_noise_flags_the_model(scan):
    data = scan.series.image.data.astype(np.float32)
    data[..., 1::2] *= 1.8
    skipped = ("distortion", "motion", "outliers", "super-resolution", "bias")
    (flag, _) = (
        n for n in scan.measure(with_data(scan.series, data), skipped).notes if n.level == "flag"
    )
    assert (flag.code, flag.model) == ("model-misfit", "tensor")


def test_a_misplaced_b0_is_refused_with_both_volumes(scan):
    swapped = scan.series.image.data[..., [7, *range(1, 7), 0, *range(8, 21)]]
    with pytest.raises(InputError, match=r"b > 0 to volume 7, .* b=0 to volume 0"):
        scan.measure(with_data(scan.series, swapped))


@pytest.mark.parametrize("is_signed", [False, True])
def test_phase_is_refused_by_its_values(scan, is_signed):
    noise = np.random.default_rng(0).normal(size=scan.series.image.data.shape)
    phase = np.angle(np.exp(180j * ndimage.gaussian_filter(noise, (6, 6, 6, 0))))
    stored = np.rint(phase / np.pi * 4094 if is_signed else (phase / np.pi + 1) * 2047)
    with pytest.raises(InputError, match="as those of a phase do"):
        scan.measure(with_data(scan.series, stored))


def test_drift_is_removed(scan, clean):
    order = np.array([0, *range(1, 8), 0, *range(8, 15), 0, *range(15, 21), 0])
    rng, loss = np.random.default_rng(0), np.linspace(1, 0.88, len(order))
    data = scan.series.image.data[..., order].astype(np.float32)
    data[..., order == 0] += rng.normal(0, 0.01 * data[..., 0].std(), (*data.shape[:3], 4))
    drifting = with_data(scan.series, np.abs(data * loss).astype(np.float32))
    found = scan.measure(replace(drifting, gradients=scan.series.gradients.select(order)))
    assert found.corrected.confounds.drift == pytest.approx(loss, abs=0.01)
    assert_like(found, clean)


def test_a_zero_filled_series_has_the_noise_of_the_acquired_one(scan, clean):
    image = scan.series.image
    found = scan.measure(with_data(scan.series, *faults.zero_filled(image.data, image.affine, 1.5)))
    noise = [np.nanmedian(each.corrected.boxes["L"].noise_sd.data) for each in (found, clean)]
    assert noise[0] == pytest.approx(noise[1], rel=0.1)
    assert_like(found, clean)


@pytest.mark.parametrize("factor", [2, 3])
def test_coarse_voxels_are_not_registered_far_from_their_header(scan, factor):
    data, affine = faults.coarse(scan.series.image.data[..., :1], scan.series.image.affine, factor)
    transform = coregister(Image(data[..., 0], affine).canonical(), scan.t1w).transform
    centre_mm = centroid_mm(scan.sides["L"].mask)
    assert np.linalg.norm(transform_points(transform, centre_mm) - centre_mm) < 3 * factor


def test_a_reverse_scan_is_believed_only_as_far_as_it_is_reversed(scan, real_data):
    opposite = read_dwi(real_data / "siemens/sub-01/dwi/sub-01_dir-PA_dwi.nii.gz")
    b0 = {"AP": scan.series.image.data[..., 0], "PA": opposite.image.data[..., 0]}
    few = replace(
        with_data(scan.series, scan.series.image.data[..., :8]),
        gradients=scan.series.gradients.select(np.arange(8)),
    )

    def corrected_by(*polarities):
        data = np.stack([b0[name] for name in polarities], axis=-1).astype(np.float32)
        data = np.abs(data + np.random.default_rng(0).normal(0, 0.01 * data.std(), data.shape))
        table = GradientTable.create(np.zeros(len(polarities)), np.zeros((len(polarities), 3)))
        reverse = replace(with_data(opposite, data), gradients=table)
        return scan.measure(few, ("motion", "super-resolution", "bias"), field_map=reverse)

    right, mixed, wrong = corrected_by("PA"), corrected_by("PA", "AP", "PA"), corrected_by("AP")

    assert "reverse-polarity-doubtful" in (codes(mixed) & codes(wrong)) - codes(right)
    field = right.corrected.field_hz.data
    assert np.std(mixed.corrected.field_hz.data - field) < 0.15 * field.std()
    assert any("seems not to be reversed" in note.text for note in wrong.notes)


def test_a_field_that_changes_with_pitch_is_followed(scan):
    """The head nods between volumes, and the temporal lobes shift in proportion."""
    image, rng = scan.series.image, np.random.default_rng(0)
    voxels = np.indices(image.grid.shape).astype(float)
    centre = image.grid.to_voxel(
        np.mean([centroid_mm(s.mask) for s in scan.sides.values()], axis=0)
    )
    bump = np.exp(-(((voxels.T - centre) / [16, 8, 6]) ** 2).sum(axis=-1).T)
    outcomes = []
    degrees = np.r_[0, rng.permutation(np.linspace(-5, 5, 20))]
    for voxels_per_degree in (0, 0.1):
        data = image.data.astype(np.float32)
        for volume, pitch in enumerate(degrees):
            shift = voxels_per_degree * pitch * bump
            sources = voxels + np.array([0 * shift, shift, 0 * shift])
            bent = ndimage.map_coordinates(data[..., volume], sources, mode="nearest")
            bent *= 1 + np.gradient(shift, axis=1)
            data[..., volume] = faults.moved(
                bent, image.affine, np.array([pitch, 0, 0]), np.zeros(3)
            )
        outcomes.append(
            scan.measure(
                with_data(scan.series, data), ("super-resolution", "bias"), field_map=NO_FIELD
            )
        )
    skipped = ("super-resolution", "bias", "moving-field")
    uncorrected = scan.measure(with_data(scan.series, data), skipped, field_map=NO_FIELD)
    rigid, corrected, uncorrected = (
        o.corrected.boxes["L"].image.data for o in (*outcomes, uncorrected)
    )
    errors = [
        np.nanstd((each - rigid)[..., np.abs(degrees) > 3]) for each in (corrected, uncorrected)
    ]
    assert errors[0] < 0.75 * errors[1]
