"""Which structural scans the layers are taken from."""

import numpy as np
import pytest
from nibabel.affines import from_matvec
from scipy.spatial.transform import Rotation

from hippo_bids.io.discovery import find_visits

ANAT = "sub-01/anat/sub-01_"
HEAD = np.ones((120, 120, 120), np.uint8), np.eye(4)


def voxels(sizes_mm, pitch_degrees=0):
    turn = Rotation.from_euler("x", pitch_degrees, degrees=True).as_matrix()
    return None, from_matvec(turn * sizes_mm)


def fine_names(dataset, **steps):
    visit = find_visits(dataset.settings(steps), "01")[-1]
    return [scan.path.name.removeprefix("sub-01_").split(".")[0] for scan in visit.fine_scans]


@pytest.mark.parametrize(
    ("sizes_mm", "pitch_degrees", "is_fine"),
    [
        ((0.4, 2, 0.4), -35, True),
        ((0.4, 0.4, 2), 55, True),
        ((0.45, 3, 0.45), 0, True),
        ((0.9, 0.9, 0.9), 0, True),
        ((0.5, 0.5, 1), 0, True),
        ((1, 1, 1), 0, False),
        ((0.9375, 0.9375, 1), 0, False),
        ((0.45, 0.45, 3), 0, False),
        ((2, 0.4, 0.4), 0, False),
        ((0.4, 5, 0.4), 0, False),
    ],
)
def test_a_scan_is_fine_if_it_resolves_the_cross_section(empty, sizes_mm, pitch_degrees, is_fine):
    empty.image(f"{ANAT}T1w.nii.gz", *HEAD)
    empty.image(f"{ANAT}T2w.nii.gz", *voxels(sizes_mm, pitch_degrees))
    assert fine_names(empty) == ["T2w"] * is_fine


def test_a_slab_is_used_beside_a_whole_head_of_its_contrast(empty):
    for name in ("T1w", "T2w"):
        empty.image(f"{ANAT}{name}.nii.gz", *HEAD)
    for name in (
        "acq-slab_run-1_T2w",
        "acq-slab_run-2_T2w",
        "acq-slab_part-phase_T2w",
        "ce-gad_T1w",
    ):
        empty.image(f"{ANAT}{name}.nii.gz", *voxels((0.4, 2, 0.4)))
    assert fine_names(empty) == ["acq-slab_run-1_T2w", "acq-slab_run-2_T2w"]
    assert not any("run-1" in note.text for note in empty.visit().notes)
    assert fine_names(empty, skip=("layers",)) == []


def test_a_session_that_borrows_a_t1w_borrows_its_slab(empty):
    empty.image("sub-01/ses-a/anat/sub-01_ses-a_T1w.nii.gz", *HEAD)
    empty.image("sub-01/ses-a/anat/sub-01_ses-a_T2w.nii.gz", *voxels((0.4, 2, 0.4)))
    empty.dwi("sub-01/ses-b/dwi/sub-01_ses-b_dwi")
    assert fine_names(empty) == ["ses-a_T2w"]
