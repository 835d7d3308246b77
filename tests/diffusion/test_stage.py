"""The stage on a simulated brain of 4 mm voxels, whose true geometry is known."""

import shutil
from dataclasses import replace

import nibabel as nib
import numpy as np
import pytest

from benchmarks import dwi_faults
from benchmarks.diffusion_common import (
    diffusion_job,
    head_of,
    hippocampus_points,
    motion_errors,
    position_errors_mm,
    rms,
    run_stage,
)
from hippo_bids.core import GradientTable, Image
from hippo_bids.core.gradients import bvecs_to_world
from hippo_bids.core.scratch import scratch_folder
from hippo_bids.core.visit_id import VisitId
from hippo_bids.diffusion.screening.series_check import screen_series
from hippo_bids.diffusion.series import Series
from hippo_bids.diffusion.table_check import check_gradient_table
from hippo_bids.imaging.downsample import reduced
from hippo_bids.imaging.registration.coregister import coregister
from hippo_bids.imaging.resample import resample, sample
from hippo_bids.io.formats.images import read_image
from hippo_bids.simulate.bids import write_dwi, write_scan
from hippo_bids.simulate.diffusion.head import Brain
from hippo_bids.simulate.diffusion.participant import write_participant
from hippo_bids.simulate.diffusion.scanner import Acquisition, pose, restless_poses, scanner_grid
from hippo_bids.simulate.protocols import multi_shell
from hippo_bids.workflows.job import Job
from hippo_bids.workflows.stages import diffusion

GRID = scanner_grid((44, 52, 42), 4.0, tilt_degrees=-10)
TILTED = pose(np.array([2, -3, 1.5]), np.array([4, -2, 8]))
VISIT = VisitId("01")
QUICK = ("--no-bias-correction", "--output-resolution", "2")


@pytest.fixture(autouse=True)
def without_figures(monkeypatch):
    """They take longer than the corrections; the tests of the whole command draw them."""
    monkeypatch.setattr(Job, "figure", lambda *_, **__: None)
    for name in ("coregistration", "distortion", "displacement", "motion"):
        monkeypatch.setattr(
            f"hippo_bids.reports.participant.diffusion.{name}_figure", lambda *_: None
        )
    monkeypatch.setattr("hippo_bids.reports.participant.diffusion.head_cuts", lambda *_: None)
    monkeypatch.setattr(f"{diffusion.__name__}.boxes.box_figure", lambda *_: None)


@pytest.fixture(scope="module")
def brain():
    return Brain.create(4.0)


def still(table, **faults):
    return Acquisition(GRID, table, np.array([TILTED] * len(table)), noise_sd=8, **faults)


def job_for(root, *flags, threads=1):
    return diffusion_job(
        root, root / "derivatives/labels", root.parent / "work", *flags, threads=threads
    )


def said(job, text):
    notes = (*diffusion.plan(job.visit, job.settings).notes, *job.record.notes)
    return any(text in note.text for note in notes)


def true_box(brain, box, volume):
    table = box.gradients
    signal = brain.signal(table.bvals[volume], table.bdeltas[volume], table.directions[volume])
    return resample(signal, box.image.grid).data


def test_a_restless_participant_is_corrected_in_any_storage_orientation(brain, tmp_path):
    table = GradientTable.concatenate(
        [multi_shell({1000.0: 12}, 2), multi_shell({1500.0: 6}, bdeltas=0.0)]
    )
    poses = restless_poses(len(table), 1.5, np.random.default_rng(5)) @ TILTED
    truth = replace(still(table, readout_s=0.09, eddy_mm=1.0, dropouts={5: 15}), poses=poses)
    root = tmp_path / "bids"
    write_participant(root, brain, truth, "epi")
    job = job_for(root, *QUICK, threads=2)
    head, (left, _) = run_stage(job)
    assert max(map(rms, motion_errors(head, truth))) < 0.4
    assert rms(position_errors_mm(head, truth, hippocampus_points(job))) < 0.3 * 4
    assert head.dropouts == {(0, 5, 15)}
    seen_by_head = np.einsum("vji,vj->vi", poses[:, :3, :3], table.directions)
    assert np.abs(left.gradients.directions - seen_by_head).max() < 0.015
    errors = [np.std(left.image.data[..., v] - true_box(brain, left, v)) for v in (4, 5, 6)]
    assert errors[1] < 1.5 * max(errors[0], errors[2]), "the lost slice was not replaced"
    written = next(job.outputs.root.rglob("*hemi-L*desc-preproc_dwi.nii.gz"))
    assert nib.load(written).get_fdata() == pytest.approx(left.image.data, abs=0.1)
    bvecs = np.loadtxt(str(written).replace(".nii.gz", ".bvec")).T
    assert bvecs_to_world(bvecs, left.image.affine) == pytest.approx(
        left.gradients.directions, abs=1e-5
    )
    confounds = next(job.outputs.root.rglob("*confounds_timeseries.tsv")).read_text().splitlines()
    assert len(confounds) == 1 + len(table)
    assert confounds[6].split("\t")[confounds[0].split("\t").index("dropout_slices")] == "1"

    stored = read_image(root / "sub-01/dwi/sub-01_dwi.nii.gz")
    to_stored = np.array([[0, 0, 1, 0], [-1, 0, 0, 51], [0, 1, 0, 0], [0, 0, 0, 1]])
    turned = Image(stored.data[:, ::-1].transpose(1, 2, 0, 3), stored.affine @ to_stored)
    write_dwi(root, VISIT, turned, table, truth.sidecar | {"PhaseEncodingDirection": "i"})
    _, (again, _) = run_stage(job_for(root, *QUICK))
    assert np.std(again.image.data - left.image.data) < 0.003 * left.image.data.mean()
    assert again.gradients.directions == pytest.approx(left.gradients.directions, abs=1e-3)


@pytest.mark.parametrize(
    ("kind", "direction"), [("phasediff", "i"), ("two-phase", "k-"), (None, "j")]
)
def test_each_source_of_the_field_undoes_the_distortion(brain, tmp_path, kind, direction):
    truth = still(multi_shell({1000.0: 1}), phase_encoding=direction, readout_s=0.09)
    root = tmp_path / "bids"
    write_participant(root, brain, truth, kind)
    if kind == "phasediff":
        path = root / "sub-01/fmap/sub-01_phasediff.nii.gz"
        stored = nib.load(path)
        nib.save(nib.Nifti1Image(-stored.get_fdata(), stored.affine), path)
    job = job_for(root, *QUICK, "--skip", "motion")
    head = head_of(job)
    assert head.field is not None
    assert rms(position_errors_mm(head, truth, hippocampus_points(job))) < 0.3 * 4
    assert said(job, "was reversed") == (kind == "phasediff")


@pytest.mark.parametrize(
    ("spare", "method"), [("phasediff", "field map"), (None, "registration to the anatomy")]
)
def test_a_reverse_scan_that_does_harm_gives_way_to_the_next_source(brain, tmp_path, spare, method):
    truth, root = still(multi_shell({1000.0: 1}), readout_s=0.09), tmp_path / "bids"
    write_participant(root, brain, truth, spare)
    # As if the shim had changed: its distortion has the sign of the DWI's, and is far larger.
    reverse = replace(still(multi_shell({1000.0: 1})), phase_encoding="j", readout_s=0.09)
    image = replace(reverse, field_scale=-4).acquire(brain, np.random.default_rng(1))
    sidecar = reverse.sidecar | {"IntendedFor": "bids::sub-01/dwi/sub-01_dwi.nii.gz"}
    write_scan(root, VISIT, "fmap", "epi", image.with_data(image.data[..., 0]), sidecar, dir="PA")
    job = job_for(root, *QUICK, "--skip", "motion")
    head = head_of(job)
    assert said(job, "fits the anatomy worse with its field") and head.field.method == method
    assert rms(position_errors_mm(head, truth, hippocampus_points(job))) < 0.3 * 4


@pytest.mark.parametrize("zero_filling", [1, 1.5])
def test_the_methods_claim_complex_denoising_only_if_it_ran(brain, tmp_path, zero_filling):
    root, table = tmp_path / "bids", multi_shell({1000.0: 7})
    write_participant(root, brain, still(table, field_scale=0), None)
    image = read_image(root / "sub-01/dwi/sub-01_dwi.nii.gz")
    shutil.rmtree(root / "sub-01/dwi")
    if zero_filling > 1:
        image = Image(*dwi_faults.zero_filled(image.data, image.affine, zero_filling))
    write_dwi(root, VISIT, image, table, part="mag")
    phase = image.with_data(np.random.default_rng(0).normal(1, 0.02, image.data.shape))
    write_scan(root, VISIT, "dwi", "dwi", phase, {"Units": "rad"}, part="phase")
    job = job_for(root, *QUICK, "--ex-vivo", "--skip", "unring", "super-resolution")
    _, (left, _) = run_stage(job)
    claims = (
        "complex" in " ".join(job.record.methods),
        "complex" in job.record.parameters["Steps"],
    )
    assert claims == (zero_filling == 1,) * 2
    assert left.has_noise_floor == said(job, "The magnitude was denoised") == (zero_filling > 1)


def test_gains_are_matched_but_not_across_echo_times_and_a_slab_has_no_zeros(brain, tmp_path):
    root, table = tmp_path / "bids", multi_shell({1000.0: 7}, echo_time_s=0.03)
    truth = replace(still(table, field_scale=0), poses=np.array([np.eye(4)] * len(table)))
    write_participant(root, brain, truth, None)
    image = read_image(root / "sub-01/dwi/sub-01_dwi.nii.gz")
    image.data[:, :, :16] = 0
    shutil.rmtree(root / "sub-01/dwi")
    for run, (gain, time_s) in enumerate([(1, 0.03), (3, 0.03), (0.5, 0.06)], start=1):
        scaled = image.with_data(gain * image.data)
        write_dwi(root, VISIT, scaled, table, {"EchoTime": time_s}, run=str(run))
    job = job_for(root, *QUICK, "--ex-vivo", "--skip", "denoise", "unring", "super-resolution")
    _, (left, _) = run_stage(job)
    first, second, third = np.nanmean(left.image.data[..., ::8], axis=(0, 1, 2))
    assert (second / first, third / first) == pytest.approx((1, 0.5), rel=0.01)
    assert 0.2 < np.isnan(left.image.data).mean() < 0.8
    assert np.nanmin(left.image.data[..., 0]) > 0.1 * first
    assert said(job, "its EchoTime differs")
    assert said(job, "With --ex-vivo")


@pytest.mark.parametrize("times_s", [(0.0894, 0.0896), (0.0894, None)])
def test_a_missing_or_rounded_echo_time_keeps_no_gain_apart(brain, tmp_path, times_s):
    root, table = tmp_path / "bids", multi_shell({1000.0: 3})
    write_participant(root, brain, still(table, field_scale=0), None)
    image = read_image(root / "sub-01/dwi/sub-01_dwi.nii.gz")
    shutil.rmtree(root / "sub-01/dwi")
    for run, time_s in enumerate(times_s, start=1):
        sidecar = {"EchoTime": time_s} if time_s else {}
        rescan = run * np.abs(np.random.default_rng(run).normal(image.data, 8))
        write_dwi(root, VISIT, image.with_data(rescan), table, sidecar, run=str(run))
    job = job_for(root, *QUICK, "--ex-vivo", "--skip", "unring", "super-resolution")
    _, (left, _) = run_stage(job)
    first, second = np.nanmean(left.image.data[..., ::4], axis=(0, 1, 2))
    assert second / first == pytest.approx(1, rel=0.01)
    # Four volumes are too few to denoise, so a noise map shows that the series were joined.
    assert (left.noise_sd is not None) == all(times_s)
    assert ("denoised" in " ".join(job.record.methods)) == all(times_s)


@pytest.mark.parametrize("offset", [0, -150])
def test_real_valued_data_are_known_to_have_no_floor(brain, tmp_path, offset):
    root, table = tmp_path / "bids", multi_shell({3000.0: 8})
    write_participant(root, brain, still(table, field_scale=0), None)
    image = read_image(root / "sub-01/dwi/sub-01_dwi.nii.gz")
    write_dwi(root, VISIT, image.with_data(image.data + offset), table)
    job = job_for(root, *QUICK, "--ex-vivo", "--skip", "unring", "super-resolution")
    _, (left, _) = run_stage(job)
    assert said(job, "not a plain magnitude") == (not left.has_noise_floor) == bool(offset)


def test_shells_of_very_different_contrast_are_not_taken_for_faults(brain):
    table = multi_shell({350.0: 6, 800.0: 6, 2400.0: 12, 6000.0: 24}, 3)
    pairs = zip(table.bvals, table.directions, strict=True)
    volumes = [brain.signal(bval, 1, direction) for bval, direction in pairs]
    data = np.stack([volume.data for volume in volumes], axis=-1)
    noisy = np.abs(np.random.default_rng(0).normal(data, 8)).astype(np.float32)
    series, notes = Series.create("", volumes[0].with_data(noisy), table), []
    (found,) = screen_series([series], drift=True, outliers=True, is_brain=True, notes=notes)
    assert notes == [] and not found.repairs.lost.any()
    assert set(found.repairs.volume_faults) == {1}


def test_threads_and_scratch_files_change_no_value_and_no_note(brain, tmp_path, monkeypatch):
    table = multi_shell({1000.0: 8}, 2)
    poses = restless_poses(len(table), 1.0, np.random.default_rng(1)) @ TILTED
    truth, root = replace(still(table, readout_s=0.09), poses=poses), tmp_path / "bids"
    write_participant(root, brain, truth, "epi")
    one_slab = head_of(job_for(root, *QUICK)).field.hz.data
    monkeypatch.setattr("hippo_bids.diffusion.distortion.field_fit._POINTS_PER_SLAB", 20_000)
    jobs = [job_for(root, *QUICK, threads=threads) for threads in (1, 3)]
    head, boxes = run_stage(jobs[0])
    monkeypatch.setattr("hippo_bids.core.scratch._MOST_BYTES_IN_MEMORY", 0)
    with scratch_folder(tmp_path):
        _, threaded = run_stage(jobs[1])
    assert np.abs(head.field.hz.data - one_slab).mean() < 1e-3 * one_slab.std()
    for box, other in zip(boxes, threaded, strict=True):
        np.testing.assert_array_equal(box.image.data, other.image.data)
    assert repr(jobs[0].record) == repr(jobs[1].record)


def test_qsiprep_series_are_only_placed_and_upsampled(brain, tmp_path):
    root, table = tmp_path / "bids", multi_shell({1000.0: 2})
    truth = replace(still(table, field_scale=0), poses=np.array([np.eye(4)] * len(table)))
    write_participant(root, brain, truth, None)
    to_acpc, qsiprep = pose(np.array([5, 30, -35]), np.array([12, 0, 3])), tmp_path / "qsiprep"
    image, t1w = read_image(root / "sub-01/dwi/sub-01_dwi.nii.gz"), reduced(Brain.t1w(), 2.0)
    image, t1w = (Image(each.data, to_acpc @ each.affine) for each in (image, t1w))
    names = {"space": "ACPC", "desc": "preproc"}
    write_dwi(qsiprep, VISIT, image, table.rotated(to_acpc[:3, :3]), **names)
    write_scan(qsiprep, VISIT, "anat", "T1w", t1w, **names)
    _, (left, _) = run_stage(job_for(root, f"qsiprep={qsiprep}", *QUICK))
    assert left.noise_sd is None
    assert left.gradients.directions == pytest.approx(table.directions, abs=0.01)
    assert (
        np.corrcoef(left.image.data[..., 0].ravel(), true_box(brain, left, 0).ravel())[0, 1] > 0.9
    )


def test_gradient_non_linearity_is_undone(brain, tmp_path):
    root, table = tmp_path / "bids", multi_shell({1000.0: 1})
    truth = replace(still(table, field_scale=0), poses=np.array([np.eye(4)] * len(table)))
    write_participant(root, brain, truth, None)
    (tmp_path / "coeff.grad").write_text("0.25 m = R0\n1 A( 2, 0) 0.3 z\n")

    def imaged(points):
        x, y, z = np.moveaxis(points, -1, 0)
        return points - np.multiply.outer(0.3 * (2 * z * z - x * x - y * y) / 500, [0, 0, 1])

    origins = GRID.points_mm()
    for _ in range(8):
        origins = origins + GRID.points_mm() - imaged(origins)
    volumes = [
        sample(brain.signal(b, 1, table.directions[1]), origins, fill=0) for b in table.bvals
    ]
    write_dwi(root, VISIT, Image(np.stack(volumes, axis=-1), GRID.affine), table)
    flags = ("--gradient-coefficients", str(tmp_path / "coeff.grad"), "--skip", "motion")
    head = head_of(job_for(root, *QUICK, *flags))
    points = np.array([[-27.0, -22, -14], [0, -70, 0], [0, -10, 50]])
    errors = position_errors_mm(head, truth, points)[0] - (imaged(points) - points)
    assert rms(imaged(points) - points) > 2
    assert rms(errors) < 0.5


@pytest.mark.parametrize(
    ("change", "rows"),
    [(np.eye(3), None), (np.diag([1, -1, 1]), "x -y z"), (np.eye(3)[[0, 2, 1]], "x z y")],
)
def test_a_flipped_or_swapped_table_is_noticed(real_data, change, rows):
    stem = real_data / "siemens/sub-01/dwi/sub-01_dir-AP_dwi"
    image = read_image(stem.with_suffix(".nii.gz"))
    bvals, bvecs = (np.loadtxt(stem.with_suffix(suffix)) for suffix in (".bval", ".bvec"))
    table = GradientTable.create(bvals, bvecs_to_world((change @ bvecs).T, image.affine))
    found = check_gradient_table(
        Series.create("", image, table), bvecs_to_world(np.eye(3), image.affine)
    )
    assert (found and found.rows) == rows


def test_a_distorted_real_b0_is_not_registered_far_from_its_header(real_data):
    folder = real_data / "siemens/sub-01"
    series = read_image(folder / "dwi/sub-01_dir-AP_dwi.nii.gz", volumes=[0])
    b0, t1w = series.with_data(series.data[..., 0]), read_image(folder / "anat/sub-01_T1w.nii.gz")
    alignment = coregister(b0.canonical(), t1w)
    assert alignment.outcome == "registered"
    assert np.linalg.norm(alignment.transform[:3, 3]) < 4


def test_images_that_share_nothing_keep_their_headers():
    one, other = (
        Image(data, np.eye(4)) for data in np.random.default_rng(0).normal(100, 5, (2, 20, 20, 20))
    )
    alignment = coregister(one, other)
    assert alignment.outcome == "unverified"
    assert np.array_equal(alignment.transform, np.eye(4))
