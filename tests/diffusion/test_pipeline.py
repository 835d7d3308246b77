"""The public call, against the command and against a known geometry."""

from dataclasses import replace

import nibabel as nib
import numpy as np
import pytest

from hippo_bids.core import Image, InputError, MeasuredField, Segmentation
from hippo_bids.diffusion import correct_dwi
from hippo_bids.io.readers import read_dwi, read_image
from hippo_bids.simulate.diffusion.head import Brain
from hippo_bids.simulate.diffusion.participant import write_participant
from hippo_bids.simulate.diffusion.scanner import Acquisition, restless_poses, scanner_grid
from hippo_bids.simulate.protocols import multi_shell

SKIP = ("--skip", "shape", "sheet", "tractography")


@pytest.fixture(scope="module")
def bids(tmp_path_factory):
    root, table = tmp_path_factory.mktemp("bids"), multi_shell({1000.0: 8}, 2)
    poses = restless_poses(len(table), 1.0, np.random.default_rng(2))
    scan = Acquisition(scanner_grid((44, 52, 42), 4.0), table, poses, noise_sd=8, readout_s=0.09)
    write_participant(root, Brain.create(4.0), scan, "epi")
    return root


@pytest.fixture(scope="module")
def inputs(bids):
    labels = read_image(next(bids.glob("derivatives/labels/sub-01/anat/*_dseg.nii.gz")))
    masks = {hemi: labels.with_data(labels.data == n) for n, hemi in enumerate("LR", start=1)}
    return (
        read_dwi(bids / "sub-01/dwi/sub-01_dwi.nii.gz"),
        read_image(bids / "sub-01/anat/sub-01_T1w.nii.gz"),
        [Segmentation(hemi, mask, mask, {}) for hemi, mask in masks.items()],
    )


@pytest.fixture(scope="module")
def command(bids, hippo_bids, tmp_path_factory):
    out = tmp_path_factory.mktemp("out")

    def run(voxel_mm, *skipped):
        options = ("-d", f"labels={bids / 'derivatives/labels'}", "--output-resolution", voxel_mm)
        log = hippo_bids(bids, out, "participant", "--nprocs", 1, *options, *SKIP, *skipped).output
        return log, out / "sub-01/dwi"

    return run


def test_one_call_gives_what_the_command_writes(bids, inputs, command):
    _, folder = command(2)
    reverse = read_dwi(next(bids.glob("sub-01/fmap/*_epi.nii.gz")))
    corrected = correct_dwi(*inputs, field_map=reverse, voxel_mm=2.0)
    for hemi, box in corrected.boxes.items():
        written = read_dwi(folder / f"sub-01_hemi-{hemi}_space-T1w_desc-preproc_dwi.nii.gz")
        np.testing.assert_allclose(box.image.affine, written.image.affine, atol=1e-4)
        assert np.std(box.image.data - written.image.data) < 1e-3 * written.image.data.mean()
        np.testing.assert_allclose(
            box.gradients.directions, written.gradients.directions, atol=1e-4
        )
    field = nib.load(folder / "sub-01_space-T1w_desc-preproc_fieldmap.nii.gz").get_fdata()
    assert np.std(corrected.field_hz.data - field) < 0.01 * field.std()
    assert (list(corrected.boxes), len(corrected.confounds.bvals)) == (["L", "R"], 10)


def test_another_resolution_repeats_neither_field_nor_motion(command):
    _, folder = command(2)
    confounds = (folder / "sub-01_desc-confounds_timeseries.tsv").read_bytes()
    log, _ = command(3, "denoise")
    assert "box L" in log and "diffusion_geometry" not in log
    box = nib.load(folder / "sub-01_hemi-L_space-T1w_desc-preproc_dwi.nii.gz")
    assert box.header.get_zooms()[:3] == pytest.approx((3, 3, 3))
    assert (folder / "sub-01_desc-confounds_timeseries.tsv").read_bytes() == confounds

    log, _ = command(3, "denoise", "motion")
    assert "diffusion_geometry: started" in log
    assert not (folder / "sub-01_desc-confounds_timeseries.tsv").exists()


def test_what_cannot_be_corrected_is_refused_or_said(inputs):
    series, *anatomy = inputs
    unknown = replace(series, phase_axis=None, phase_sign=None)
    hertz = MeasuredField(Image(np.zeros((4, 4, 4)), np.eye(4)))
    for given, options, message in (
        (series, {"field_map": series}, "not known to differ"),
        (unknown, {"field_map": hertz}, "without each series' phase encoding"),
        (series, {"skip": ["denoising"]}, "'denoising' is not a step"),
        (replace(series, gradients=multi_shell({1000.0: 3})), {}, "and its table 4 rows"),
    ):
        with pytest.raises(InputError, match=message):
            correct_dwi(given, *anatomy, **options)
    corrected = correct_dwi(unknown, *anatomy, skip=["motion", "bias", "super-resolution"])
    assert corrected.field_hz is None
    assert "distortion-uncorrected" in [note.code for note in corrected.notes]
