"""Which structural scan is segmented when a visit has no plain T1w."""

from dataclasses import replace

import numpy as np
import pytest

from hippo_bids.io.discovery import find_visits
from hippo_bids.settings.anatomy import AnatomyOptions

ANAT = "sub-01/anat/sub-01_"
HEAD = np.ones((8, 8, 8), np.int16), np.diag([25.0, 25, 25, 1])


@pytest.mark.parametrize(
    ("present", "contrast"),
    [
        (["T2w"], "T2w"),
        (["FLAIR"], "FLAIR"),
        (["ce-gad_T1w", "FLAIR"], "enhanced T1w"),
        (["T1w", "ce-gad_T1w", "T2w", "FLAIR"], "T1w"),
    ],
)
def test_the_reference_is_the_best_contrast_there_is(empty, present, contrast):
    for name in present:
        empty.image(f"{ANAT}{name}.nii.gz")
    visit = empty.visit()
    assert visit.reference_contrast == contrast
    assert [scan.path.name for scan in visit.reference_runs] == [f"sub-01_{present[0]}.nii.gz"]


def test_a_contrast_agent_is_also_known_from_the_sidecar(dataset):
    dataset.write(f"{ANAT}T1w.json", {"ContrastBolusIngredient": "GADOLINIUM"})
    assert dataset.visit().reference_contrast == "enhanced T1w"


def test_a_whole_head_is_preferred_to_a_finer_slab(empty, said):
    empty.image(f"{ANAT}T2w.nii.gz")
    empty.image(f"{ANAT}FLAIR.nii.gz", *HEAD)
    visit = empty.visit()
    assert visit.space == "FLAIR"
    assert "sub-01_T2w.nii.gz is not used" in said(visit)


def test_the_first_segmenter_asks_for_a_t1w(empty):
    empty.image(f"{ANAT}T2w.nii.gz")
    (visit,) = find_visits(replace(empty.settings(), anatomy=AnatomyOptions(1)), "01")
    assert "--segmenter 1 cannot use" in dict(visit.problems)["reference"]


def test_a_damaged_flair_matters_only_without_a_t1w(empty):
    empty.write(f"{ANAT}FLAIR.nii.gz", "")
    assert "is empty" in dict(empty.visits()[0].problems)["reference"]
    empty.image(f"{ANAT}T1w.nii.gz")
    assert empty.visit().space == "T1w"


def test_a_session_without_anatomy_borrows_a_flair(empty):
    empty.image("sub-01/ses-a/anat/sub-01_ses-a_FLAIR.nii.gz")
    empty.dwi("sub-01/ses-b/dwi/sub-01_ses-b_dwi")
    first, second = empty.visits()
    assert second.reference.path == first.reference.path
    assert (first.borrows_t1w, second.borrows_t1w) == (False, True)
