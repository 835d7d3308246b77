import os

import numpy as np
import pytest

from hippo_bids.core.errors import InputError
from hippo_bids.io.bids.voxels import read_dwi, read_reference
from hippo_bids.io.discovery import find_participants, find_visits
from hippo_bids.settings import Settings

ANAT = "sub-01/anat/sub-01_"


def names(scans):
    return [scan.path.name.removeprefix("sub-01_").partition(".")[0] for scan in scans]


def test_participants_and_sessions_in_natural_order(empty):
    for subject, session in [("10", "1"), ("2", "10"), ("2", "2")]:
        empty.image(f"sub-{subject}/ses-{session}/anat/sub-{subject}_ses-{session}_T1w.nii")
    (empty.root / "sub-emptyroom").mkdir()
    assert empty.participants() == ["2", "10"]
    assert empty.participants(participant_label=("10", "10")) == ["10"]
    assert empty.participants(session_label=("2",)) == ["2"]
    assert [visit.id.session for visit in empty.visits("2")] == ["2", "10"]
    assert [visit.id.session for visit in empty.visits("2", session_label=("10",))] == ["10"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"participant_label": ("01", "1")}, "no participant sub-1. Choose .* from 01"),
        ({"participant_label": ("01/anat",)}, "no participant sub-01/anat"),
        ({"session_label": ("pre",)}, "no requested participant has ses-pre"),
    ],
)
def test_unknown_labels(dataset, options, message):
    with pytest.raises(InputError, match=message):
        dataset.participants(**options)


def test_what_is_not_a_dataset(dataset):
    (dataset.root / "dataset_description.json").unlink()
    with pytest.raises(InputError, match=r"no dataset_description.json"):
        dataset.participants()
    assert dataset.participants(skip_bids_validation=True) == ["01"]
    (dataset.root / "sub_02").mkdir()
    with pytest.raises(InputError, match="sub_02: this is not the name"):
        dataset.participants(skip_bids_validation=True)


def test_other_participants_are_never_opened(dataset, monkeypatch):
    dataset.image("sub-02/anat/sub-02_T1w.nii.gz")
    opened = []
    for name in ("scandir", "listdir"):
        real = getattr(os, name)
        monkeypatch.setattr(
            os, name, lambda path, real=real: opened.append(str(path)) or real(path)
        )
    assert dataset.participants(participant_label=("01",)) == ["01"]
    dataset.visit()
    assert "sub-01" in str(opened) and "sub-02" not in str(opened)


def test_a_linked_participant_folder(dataset):
    elsewhere = (dataset.root / "sub-01").rename(dataset.root.parent / "store")
    (dataset.root / "sub-01").symlink_to(elsewhere)
    assert dataset.visit().reference.path == dataset.root / f"{ANAT}T1w.nii.gz"


@pytest.mark.parametrize(
    ("name", "field"),
    [
        ("sub-01/anat/sub-01_run-2_t1w.nii.gz", "t1w"),
        ("sub-01/anat/sub-02_T1w.nii.gz", "t1w"),
        ("sub-01/anat/sub-01_run-1_acq-x_T1w.nii.gz", "t1w"),
        ("sub-01/DWI/sub-01_dwi.nii.gz", "dwi"),
        ("sub-01/sub-01_dwi.nii.gz", "dwi"),
        ("sub-01/dwi/sub-01_dwi.bvecs", "dwi"),
        ("sub-01/fmap/sub-01_PA_epi.nii.gz", "fieldmaps"),
    ],
)
def test_a_misnamed_input_is_never_passed_over(dataset, said, name, field):
    dataset.write(name, dataset.root.joinpath(f"{ANAT}T1w.nii.gz").read_bytes())
    assert f"{name}: BIDS does not allow" in dataset.problem(field)
    assert f"{name} is not a BIDS name" in said(dataset.visit(skip_bids_validation=True))
    dataset.write(".bidsignore", f"# ours\n**/{name.rpartition('/')[2]}\n")
    assert f".bidsignore leaves out {name}" in said(dataset.visit())


def test_without_validation_a_readable_name_is_used(dataset):
    dataset.dwi("sub-01/dwi/sub-01_run-1_shell-2_dwi")
    assert dataset.visit(skip_bids_validation=True).dwi[0].entities == {"run": "1", "shell": "2"}


def test_stray_files_only_warn(dataset, said):
    dataset.image(f"{ANAT}T1.nii.gz")
    dataset.write("sub-01/anat/.DS_Store", "x")
    (note,) = dataset.visit().notes
    assert "warning: sub-01/anat/sub-01_T1.nii.gz is not a BIDS name" in said([note])


def test_only_acquired_magnitude_series_are_dwi(dataset):
    dataset.dwi("sub-01/dwi/sub-01_part-mag_dwi")
    for name in ("part-phase_dwi", "sbref", "ADC", "FA", "dwi_ADC", "acq-TRACEW_dwi", "run-9_dwi"):
        dataset.image(f"sub-01/dwi/sub-01_{name}.nii.gz")
    dataset.write("sub-01/dwi/sub-01_run-9_dwi.json", {"ImageType": ["DERIVED", "ADC"]})
    assert names(dataset.visit().dwi) == ["part-mag_dwi"]


@pytest.mark.parametrize(
    ("present", "used"),
    [
        (["run-10_T1w", "run-2_T1w"], ["run-2_T1w", "run-10_T1w"]),
        (["ce-gad_T1w", "run-1_T1w"], ["run-1_T1w"]),
        (["ce-gad_T1w"], ["ce-gad_T1w"]),
        (["ce-gad_T1w", "ce-none_T1w"], ["ce-none_T1w"]),
        (["acq-inv1_T1w", "acq-inv2_T1w", "acq-uni_T1w"], ["acq-uni_T1w"]),
        (["part-mag_T1w", "part-phase_T1w"], ["part-mag_T1w"]),
        (["echo-1_T1w", "echo-2_T1w", "rec-rms_T1w"], ["rec-rms_T1w"]),
        (["UNIT1", "inv-1_MP2RAGE"], ["UNIT1"]),
        (["UNIT1", "acq-mprage_T1w"], ["acq-mprage_T1w"]),
    ],
)
def test_choice_of_t1w(empty, present, used):
    for name in present:
        empty.image(f"{ANAT}{name}.nii.gz")
    visit = empty.visit()
    assert names(visit.t1w) == used
    assert (visit.reference, visit.space) == (visit.t1w[0], "T1w")


def test_protocols_are_not_mixed_and_a_filter_chooses(empty, said):
    empty.image(f"{ANAT}acq-coarse_T1w.nii.gz")
    empty.image(f"{ANAT}acq-fine_run-01_T1w.nii.gz", affine=np.eye(4))
    visit = empty.visit()
    assert names(visit.t1w) == ["acq-fine_run-01_T1w"] and "acq-coarse" in said(visit)
    for query, expected in [
        ({"acquisition": "coarse", "datatype": "anat", "session": None}, "acq-coarse_T1w"),
        ({"run": None}, "acq-coarse_T1w"),
        ({"acq": ["coarse", None]}, "acq-coarse_T1w"),
        ({"run": "*"}, "acq-fine_run-01_T1w"),
        ({"run": "1"}, "acq-fine_run-01_T1w"),
    ]:
        path = empty.write("code/filter.json", {"t1w": query, "bold": {"task": "rest"}})
        assert names(empty.visit(bids_filter_file=path).t1w) == [expected]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ({"t1": {}}, "'t1' is not a filter"),
        ({"t1w": {"aquisition": "x"}}, "'aquisition' under 't1w' is not a BIDS entity"),
        ({"t1w": {"run": "first"}}, "the filter for 'run'"),
        ("{'t1w': {}}", "not valid JSON"),
    ],
)
def test_wrong_filters(dataset, content, message):
    with pytest.raises(InputError, match=message):
        dataset.participants(bids_filter_file=dataset.write("code/filter.json", content))


def test_a_t1w_of_another_session_serves_but_sessions_are_not_merged(empty, said):
    empty.image("sub-01/ses-a/anat/sub-01_ses-a_T1w.nii.gz")
    for session in "ab":
        empty.dwi(f"sub-01/ses-{session}/dwi/sub-01_ses-{session}_dwi")
    empty.image("sub-01/ses-c/func/sub-01_ses-c_task-rest_bold.nii.gz")
    first, second = empty.visits()
    assert (first.borrows_t1w, second.borrows_t1w) == (False, True)
    assert names([second.reference, *second.dwi]) == ["ses-a_T1w", "ses-b_dwi"]
    assert "ses-c has no image" in said(first) and "that of sub-01_ses-a" in said(second)
    assert names([empty.visit(session_label=("b",)).reference]) == ["ses-a_T1w"]


def test_reference_without_a_t1w(empty):
    empty.dwi("sub-01/dwi/sub-01_dwi", [1000, 0, 1000])
    assert "no T1w, T2w or FLAIR image to segment" in empty.problem("reference")
    empty.image("derivatives/own/sub-01/anat/sub-01_hemi-L_dseg.nii.gz")
    empty.write("derivatives/own/dseg.tsv", "index\tname\n1\tCA1\n")
    options = {"derivatives": (("labels", empty.root / "derivatives/own"),)}
    visit = empty.visit(steps={"anat_only": True}, **options)
    assert visit.space == "dwi" and read_reference(visit.reference).data[0, 0, 0] == 1
    for name in ("ce-Fe1_echo-1_part-mag", "ce-pre_echo-1_part-mag", "ce-pre_echo-1_part-phase"):
        empty.image(f"{ANAT}{name}_MEGRE.nii.gz")
    visit = empty.visit(**options)
    assert names([visit.reference]) == ["ce-pre_echo-1_part-mag_MEGRE"] and len(visit.gre) == 3
    empty.image(f"{ANAT}T2w.nii.gz")
    assert empty.visit(**options).space == "T2w"
    empty.write(f"{ANAT}T1w.nii.gz", "")
    assert empty.visits(**options)[0].reference is None


@pytest.mark.parametrize("name", ["T2w", "echo-1_MESE"])
def test_a_damaged_reference_is_an_error_whatever_is_left_out(empty, name):
    empty.dwi("sub-01/dwi/sub-01_dwi")
    empty.write(f"{ANAT}{name}.nii.gz", "")
    empty.image("derivatives/own/sub-01/anat/sub-01_hemi-L_dseg.nii.gz")
    empty.write("derivatives/own/dseg.tsv", "index\tname\n1\tCA1\n")
    (visit,) = empty.visits(derivatives=(("labels", empty.root / "derivatives/own"),))
    assert visit.reference is None and "is empty" in dict(visit.problems)["reference"]


def test_a_series_of_navigators_does_not_spoil_the_t1w(dataset):
    navigators = np.ones((4, 5, 6, 3), np.int16)
    dataset.image(f"{ANAT}acq-vnav_T1w.nii.gz", navigators, np.diag([8, 8, 8, 1]))
    assert names(dataset.visit().t1w) == ["T1w"]
    (dataset.root / f"{ANAT}T1w.nii.gz").unlink()
    assert "it has 3 volumes" in dataset.problem("t1w")


def test_every_problem_at_once(dataset, said):
    dataset.dwi("sub-01/dwi/sub-01_run-1_dwi").with_name("sub-01_run-1_dwi.bvec").unlink()
    dataset.dwi("sub-01/dwi/sub-01_run-2_dwi", sidecar='{"EchoTime": 0.09,}')
    dataset.write("sub-01/fmap/sub-01_phasediff.nii.gz", "")
    (dataset.root / f"{ANAT}echo-1_MESE.nii.gz").symlink_to("../../.git/annex/objects/absent")
    dataset.write(f"{ANAT}T2w.nii.gz", "no image")
    (visit,) = dataset.visits()
    assert sorted(field for field, _ in visit.problems) == ["dwi", "dwi", "fieldmaps", "mese"]
    assert "datalad get" in dict(visit.problems)["mese"]
    # A damaged T2w costs the ratio, not the segmentation.
    assert visit.reference and "error: " in said(visit) and "T2w.nii.gz" in said(visit)
    assert "fieldmaps" not in dict(dataset.visits(steps={"skip": ("distortion",)})[0].problems)


def test_an_image_saved_twice_is_refused(dataset):
    dataset.image(f"{ANAT}T1w.nii")
    assert "as .nii.gz too" in dataset.problem("t1w")


def test_a_participant_with_nothing_to_process(empty):
    empty.image(f"{ANAT}T1.nii.gz")
    with pytest.raises(InputError, match=r"no T1w, .*sub-01_T1.nii.gz is not a BIDS name"):
        empty.visits()


def test_a_field_map_keeps_its_b0_volumes(dataset):
    dataset.dwi("sub-01/dwi/sub-01_dwi")
    dataset.dwi("sub-01/fmap/sub-01_dir-PA_epi", [0, 2000, 2])
    (epi,) = dataset.visit().fieldmaps
    assert read_dwi(epi).data[0, 0, 0].tolist() == [0, 2]


@pytest.mark.parametrize(("space", "anatomical"), [("ACPC", "space-ACPC_"), ("T1w", "")])
def test_qsiprep(dataset, space, anatomical):
    options = {"derivatives": (("qsiprep", dataset.root / "derivatives"),)}
    dataset.dwi("sub-01/dwi/sub-01_dwi", sidecar={"BigDelta": 0.019})
    assert "desc-preproc_dwi" in dataset.problem("dwi", **options)
    folder = "derivatives/qsiprep/sub-01"
    dataset.dwi(f"{folder}/dwi/sub-01_space-{space}_desc-preproc_dwi")
    for name in (anatomical, "space-MNI152NLin2009cAsym_"):
        dataset.image(f"{folder}/anat/sub-01_{name}desc-preproc_T1w.nii.gz")
    visit = dataset.visit(**options)
    assert visit.dwi_is_preprocessed and visit.dwi[0].gradients.big_delta_s[1] == 0.019
    assert names([*visit.dwi, visit.dwi_reference, visit.reference]) == [
        f"space-{space}_desc-preproc_dwi",
        f"{anatomical}desc-preproc_T1w",
        "T1w",
    ]
    dataset.write("sub-01/dwi/sub-01_dwi.bdelta", "1 1 0 0")
    assert "b-tensor shapes" in dataset.problem("dwi", **options)


def test_qsiprep_directions_come_from_its_world_table(dataset, said):
    options = {"derivatives": (("qsiprep", dataset.root / "out"),)}
    stem = "out/sub-01/dwi/sub-01_space-ACPC_desc-preproc_dwi"
    bvecs = [(0, 0, 0), (0.6, 0.8, 0), (0, 0, 0), (0.6, 0, 0.8)]
    dataset.dwi(stem, bvecs=bvecs, affine=np.diag([-2, -2, 2, 1]))
    assert "warning: sub-01_space-ACPC_desc-preproc_dwi.b is" in said(dataset.visit(**options))
    dataset.write(f"{stem}.b", "0 0 0 0\n-0.6 -0.8 0 1000\n0 0 0 1000\n-0.6 0 0.8 1000\n")
    directions = dataset.visit(**options).dwi[0].gradients.directions
    np.testing.assert_allclose(directions, [(0, 0, 0), (-0.6, -0.8, 0), (-0.6, 0, 0.8)])
    dataset.write(f"{stem}.b", "1 0 0 2000\n" * 4)
    assert "does not describe the volumes" in dataset.problem("dwi", **options)


@pytest.mark.parametrize("name", ["philips", "siemens", "oasis", "liquid-crystal", "veins"])
def test_real_datasets_are_valid(real_data, tmp_path, name):
    settings = Settings(real_data / name, tmp_path)
    for visit in find_visits(settings, find_participants(settings)[-1]):
        assert all(field == "reference" for field, _ in visit.problems)
        assert (visit.reference is None) == (name in ("liquid-crystal", "veins"))
        assert not [note for note in visit.notes if note.level == "warning"]
