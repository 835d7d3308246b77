"""The main job on a real whole-head T1w and DWI."""

import json
import shutil

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from nibabel.processing import resample_from_to

# Stored sagittally with one axis reversed, which also changes the handedness of the bvecs.
REORIENTATION = np.array([[2, -1], [0, 1], [1, 1]])
OPTIONS = ("participant", "--nprocs", "1")


def table_of(output):
    table = pd.read_csv(output / "sub-01/sub-01_desc-regions_stats.tsv", sep="\t")
    return table.fillna({"hemi": "n/a"}).set_index(["metric", "region", "hemi"]).value.sort_index()


@pytest.fixture(scope="module")
def derivatives(real_data, hippo_bids, tmp_path_factory):
    output = tmp_path_factory.mktemp("philips")
    hippo_bids(real_data / "philips", output, *OPTIONS)
    return output


@pytest.mark.parametrize(("hemi", "label"), [("L", 1), ("R", 2)])
def test_masks_and_tensor_agree_with_other_tools(real_data, derivatives, hemi, label):
    reference = nib.load(real_data / "philips/derivatives/reference/sub-01/anat/sub-01_dseg.nii.gz")
    name = f"sub-01/anat/sub-01_hemi-{hemi}_space-T1w_desc-hippocampus_mask.nii.gz"
    ours = resample_from_to(nib.load(derivatives / name), reference, order=0).get_fdata() > 0
    theirs = reference.get_fdata() == label
    assert 2 * (ours & theirs).sum() / (ours.sum() + theirs.sum()) >= 0.75

    table = table_of(derivatives)
    assert 0.70e-3 <= table["tensor_md", "hippocampus", hemi] <= 1.05e-3
    assert 0.08 <= table["tensor_fa", "hippocampus", hemi] <= 0.26


def store_differently(source, target):
    """Reorient every image, its bvecs and its phase encoding by the rules of BIDS."""
    shutil.copytree(source, target, ignore=shutil.ignore_patterns("derivatives"))
    for path in (target, *target.rglob("*")):
        path.chmod(0o755)
    new_axes, signs = REORIENTATION.T
    for path in target.rglob("*.nii.gz"):
        old = nib.load(source / path.relative_to(target))
        new = nib.Nifti1Image(old.get_fdata(dtype="f4"), old.affine).as_reoriented(REORIENTATION)
        new.to_filename(path)

        bvec_path = path.with_name(path.name.replace(".nii.gz", ".bvec"))
        if bvec_path.exists():
            bvecs = np.loadtxt(bvec_path)
            bvecs[0] *= -np.sign(np.linalg.det(old.affine))
            bvecs[new_axes] = bvecs * signs[:, None]
            bvecs[0] *= -np.sign(np.linalg.det(new.affine))
            np.savetxt(bvec_path, bvecs)

        sidecar_path = bvec_path.with_suffix(".json")
        sidecar = json.loads(sidecar_path.read_text())
        sidecar.pop("PhaseEncodingAxis", None)
        if direction := sidecar.get("PhaseEncodingDirection"):
            axis = "ijk".index(direction[0])
            is_negative = direction.endswith("-") != (signs[axis] < 0)
            sidecar["PhaseEncodingDirection"] = "ijk"[new_axes[axis]] + "-" * int(is_negative)
        sidecar["SliceEncodingDirection"] = "ijk"[new_axes[2]]
        sidecar_path.write_text(json.dumps(sidecar))


def test_storage_order_changes_no_number_and_no_direction(
    real_data, derivatives, hippo_bids, tmp_path
):
    store_differently(real_data / "philips", tmp_path / "bids")
    hippo_bids(tmp_path / "bids", tmp_path / "out", *OPTIONS)

    ours, other = table_of(derivatives), table_of(tmp_path / "out")
    measured = ["volume", "icv", "tensor_md", "tensor_fa", "thickness"]
    pd.testing.assert_series_equal(other[measured], ours[measured], rtol=5e-3, atol=0)

    name = "sub-01/dwi/sub-01_hemi-L_space-T1w_model-tensor_param-direction_dwimap.nii.gz"
    first, second = (nib.load(folder / name) for folder in (derivatives, tmp_path / "out"))
    np.testing.assert_allclose(first.affine, second.affine, atol=1e-3)
    cosines = np.abs((first.get_fdata() * second.get_fdata()).sum(axis=-1))
    assert np.nanpercentile(cosines, 10) > 0.99
