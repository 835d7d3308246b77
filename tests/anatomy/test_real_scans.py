"""The command on real scans, and on faults that are put into them without the product's code."""

import json
import shutil

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from scipy import ndimage

from benchmarks import anatomy_faults as faults
from hippo_bids.anatomy import segment_hippocampi
from hippo_bids.io.formats.images import read_image

ANATOMY_ALONE = ("participant", "--anat-only", "--skip", "shape", "sheet", "--nprocs", "1")
OASIS = "sub-0101/ses-1/anat/sub-0101_ses-1"


def anat_folder(root, subject):
    folder = root / f"bids/sub-{subject}/anat"
    folder.mkdir(parents=True)
    description = {"Name": "Faults", "BIDSVersion": "1.10.0"}
    (root / "bids/dataset_description.json").write_text(json.dumps(description))
    return folder


def results(output, subject):
    """The whole hippocampi's volumes, the intracranial volume and the sidecar."""
    path = output / f"sub-{subject}/sub-{subject}_desc-regions_stats.tsv"
    table = pd.read_csv(path, sep="\t")
    volumes = table.query("metric == 'volume' and region == 'hippocampus'").value.to_numpy()
    sidecar = json.loads(path.with_suffix(".json").read_text())
    return volumes, table.query("metric == 'icv'").value.item(), sidecar


def codes(notes):
    return [note["code"] for note in notes]


@pytest.fixture(scope="module")
def faulty(real_data, tmp_path_factory, hippo_bids):
    root = tmp_path_factory.mktemp("faulty")
    image = nib.load(real_data / f"oasis/{OASIS}_T1w.nii.gz")
    data, affine = image.get_fdata(dtype=np.float32), image.affine
    moved = nib.Nifti1Image(faults.moved_while_scanned(data, 3), affine)
    nib.save(image, anat_folder(root, "clean") / "sub-clean_T1w.nii")
    nib.save(moved, anat_folder(root, "lone") / "sub-lone_T1w.nii")
    folder = anat_folder(root, "runs")
    nib.save(moved, folder / "sub-runs_run-1_T1w.nii")
    nib.save(image, folder / "sub-runs_run-2_T1w.nii")
    shape = (data.shape[0], int(data.shape[1] / 1.25), data.shape[2])
    thick = nib.Nifti1Image(ndimage.affine_transform(data, [1, 1.25, 1], 0, shape, order=1), None)
    thick.set_qform(affine @ np.diag([1, 1.25, 1, 1]), 1)
    thick.set_sform(affine, 1)
    nib.save(thick, anat_folder(root, "sform") / "sub-sform_T1w.nii")
    hippo_bids(root / "bids", root / "out", *ANATOMY_ALONE)
    return root / "out"


def test_a_clean_scan_raises_nothing(faulty):
    _, _, sidecar = results(faulty, "clean")
    assert sidecar["Flags"] == sidecar["Warnings"] == []


def test_the_good_run_leads_when_the_first_is_ruined(faulty):
    volumes, _, sidecar = results(faulty, "runs")
    assert volumes == pytest.approx(results(faulty, "clean")[0], rel=1e-3)
    (warning,) = sidecar["Warnings"]
    assert warning["text"].startswith("sub-runs_run-1_T1w.nii was not averaged")
    assert sidecar["Flags"] == []


def test_a_lone_ruined_scan_is_flagged(faulty):
    flags = [flag for flag in results(faulty, "lone")[2]["Flags"] if "motion" in flag["text"]]
    assert codes(flags) == ["segmentation-doubtful"] * 2


def test_an_sform_without_the_voxel_size_is_repaired(faulty):
    volumes, icv, sidecar = results(faulty, "sform")
    clean_volumes, clean_icv, _ = results(faulty, "clean")
    assert [*volumes, icv] == pytest.approx([*clean_volumes, clean_icv], rel=0.05)
    assert codes(sidecar["Warnings"]) == ["voxel-size-repaired"]


def test_one_person_measures_alike_in_four_contrasts(real_data, tmp_path, hippo_bids):
    names = {"plain": "T1w", "enhanced": "ce-gad_T1w", "t2": "T2w", "flair": "FLAIR"}
    scans = sorted(real_data.glob("clinical/sub-02/anat/*.nii.gz"))
    for subject, name in names.items():
        (scan,) = (
            path
            for path in scans
            if path.name.endswith(f"{name[-3:]}.nii.gz") and ("ce-" in path.name) == ("ce-" in name)
        )
        shutil.copyfile(scan, anat_folder(tmp_path, subject) / f"sub-{subject}_{name}.nii.gz")

    hippo_bids(tmp_path / "bids", tmp_path / "out", *ANATOMY_ALONE)

    volumes, _, sidecars = zip(*(results(tmp_path / "out", who) for who in names), strict=True)
    assert (np.ptp(volumes, axis=0) < 0.12 * np.mean(volumes, axis=0)).all()
    contrasts = [sidecar["Parameters"]["anatomy"]["ReferenceContrast"] for sidecar in sidecars]
    assert contrasts == ["T1w", "enhanced T1w", "T2w", "FLAIR"]
    assert [sidecar["Flags"] for sidecar in sidecars] == [[]] * 4
    mask = "sub-flair/anat/sub-flair_hemi-L_space-FLAIR_desc-hippocampus_mask.nii.gz"
    assert (tmp_path / "out" / mask).is_file()


def test_a_hippocampus_that_shrinks_is_measured_so(real_data):
    scan = read_image(real_data / f"oasis/{OASIS}_T1w.nii.gz").canonical()
    labels = read_image(real_data / f"oasis/derivatives/manual/{OASIS}_dseg.nii.gz").canonical()
    warped, lost = faults.shrunk(scan.data, labels.data == 1, 0.25)

    before, after = (segment_hippocampi(scan.with_data(data)) for data in (scan.data, warped))

    left, right = (
        1 - after[hemi].volumes_mm3["hippocampus"] / before[hemi].volumes_mm3["hippocampus"]
        for hemi in "LR"
    )
    assert left == pytest.approx(lost, rel=0.15)
    assert abs(right) < 0.02
