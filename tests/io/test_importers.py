"""The forms in which FreeSurfer, HippUnfold and QSIPrep leave their results."""

import nibabel as nib
import numpy as np
import pytest

from hippo_bids.io.bids.visit import ImportedLabels
from hippo_bids.io.importers.hippunfold import read_midthickness
from hippo_bids.io.importers.hippunfold_measures import vertex_measures
from hippo_bids.io.importers.hippunfold_runs import version
from hippo_bids.shape.imported_sheet import sheet_means


def given(dataset, kind, **options):
    return {"derivatives": ((kind, dataset.root / "out"),), **options}


@pytest.mark.parametrize(
    ("wanted", "expected"),
    [
        (None, "lh.hippoAmygLabels-T1.v22.mgz"),
        ("T1", "lh.hippoAmygLabels-T1.v22.mgz"),
        ("T1-T2hires", "lh.hippoAmygLabels-T1-T2hires.v22.mgz"),
        ("T1.v10", "lh.hippoSfLabels-T1.v10.mgz"),
        ("aseg", "aseg.mgz"),
    ],
)
def test_freesurfers_segmentation_is_named_and_can_be_chosen(dataset, said, wanted, expected):
    for stem in ("AmygLabels-T1-T2hires.v22", "AmygLabels-T1.v22", "SfLabels-T1.v10"):
        dataset.image(f"out/sub-01/mri/lh.hippo{stem}.mgz")
    dataset.image("out/sub-01/mri/aseg.mgz")
    visit = dataset.visit(**given(dataset, "freesurfer", freesurfer_labels=wanted))
    assert [path.name for path in visit.labels.images] == [expected]
    assert "T1-T2hires" in said(visit) and "--freesurfer-labels" in said(visit)
    assert ("CA3 includes CA2" in said(visit)) == ("Amyg" in expected)
    assert ("CA3 includes CA2" in visit.subfield_caveat) == ("Amyg" in expected)


def test_a_segmentation_that_freesurfer_lacks_is_not_replaced(dataset):
    dataset.image("out/sub-01/mri/lh.hippoAmygLabels-T1.v22.mgz")
    problem = dataset.problem("labels", **given(dataset, "freesurfer", freesurfer_labels="T1-T2"))
    assert "called T1-T2" in problem and "from hippoAmygLabels-T1.v22" in problem


def test_the_advice_on_fmripreps_one_folder_works(empty):
    empty.image("out/sourcedata/freesurfer/sub-01/mri/aseg.mgz")
    for session in "12":
        empty.image(f"sub-01/ses-{session}/anat/sub-01_ses-{session}_T1w.nii.gz")
        empty.dwi(f"sub-01/ses-{session}/dwi/sub-01_ses-{session}_dwi")
    ((_, message),) = empty.visits(**given(empty, "freesurfer"))[1].problems
    advice = empty.write("code/filter.json", message[message.index("{") : message.rindex("}") + 1])
    visits = empty.visits(**given(empty, "freesurfer", bids_filter_file=advice))
    assert [(v.problems, v.borrows_t1w) for v in visits] == [((), False), ((), True)]


@pytest.mark.parametrize(
    ("name", "content", "is_raw"),
    [
        ("config/snakebids.yml", "modality: dsegtissue\n", True),
        ("sub-01/warps/sub-01_from-unfold_to-corobl_xfm.nii.gz", "", True),
        ("config/snakebids.yml", "atlas: x\nmodality: T2w\n", False),
        ("sub-01/warps/sub-01_from-T1w_to-corobl_xfm.txt", "", False),
    ],
)
def test_corobl_is_read_where_it_is_the_raw_space(dataset, said, name, content, is_raw):
    dataset.image("out/sub-01/anat/sub-01_hemi-L_space-corobl_label-hipp_desc-subfields_dseg.nii")
    dataset.write(f"out/{name}", content)
    if is_raw:
        assert "space-corobl is assumed" in said(dataset.visit(**given(dataset, "hippunfold")))
    else:
        assert name.rpartition("/")[2] in dataset.problem("labels", **given(dataset, "hippunfold"))


@pytest.mark.parametrize(
    ("entities", "stated", "expected"),
    [("", None, "1"), ("_label-hipp", None, "2"), ("", "v1.5.2", "1.5.2"), ("", "2.0.0", "1")],
)
def test_hippunfolds_version(empty, entities, stated, expected):
    if stated:
        tools = [{"Name": "HippUnfold", "Version": stated}]
        empty.write("dataset_description.json", {"GeneratedBy": tools})
    path = empty.root / f"sub-01_hemi-L{entities}_desc-subfields_dseg.nii.gz"
    assert version(ImportedLabels("hippunfold", empty.root, (path,))) == expected


# A strip, in which vertex n is joined to the two before it and the two after.
STRIP = np.arange(398)[:, None] + np.arange(3)


def measures(count=400):
    rng = np.random.default_rng(0)
    spans = {"thickness": (0.8, 4), "curvature": (-0.1, 0.4), "gyrification": (0.5, 12)}
    return {name: rng.uniform(*span, count).astype(np.float32) for name, span in spans.items()}


def test_version_2_comes_back_to_the_scale_of_version_1():
    true = measures()
    stored = {name: 5 * np.tanh(values / 5) for name, values in true.items()}
    stored["thickness"][0], true["thickness"][0] = 5, np.median(true["thickness"][1:5])
    # Early builds of version 2 compressed nothing.
    for files, major in ((stored, 2), (true, 2), (true, 1)):
        for item, expected in zip(
            vertex_measures(files, STRIP, major, "L")[0], true.values(), strict=True
        ):
            np.testing.assert_allclose(item.values, expected, rtol=1e-4, atol=1e-6)


@pytest.mark.parametrize("wild", [-1e30, -300, 150, 1e4])
@pytest.mark.parametrize("metric", ["thickness", "curvature", "gyrification"])
def test_a_wild_vertex_takes_its_neighbours_median(metric, wild):
    values = measures()[metric]
    expected = values.copy()
    values[9], expected[9] = wild, np.median([*values[5:9], *values[10:14]])
    (item,), (note,) = vertex_measures({metric: values}, STRIP, 1, "L")
    np.testing.assert_array_equal(item.values, expected)
    assert (note.level, note.code) == ("assumed", "vertices-implausible")


def test_many_wild_vertices_are_left_out_with_a_warning():
    values = np.where(np.arange(400) < 100, 90, measures()["thickness"])
    (item,), (note,) = vertex_measures({"thickness": values}, STRIP, 1, "L")
    assert note.level == "warning" and np.isnan(item.values).sum() == 100


@pytest.mark.parametrize("hemi", "LR")
def test_real_curvature_of_ca4_is_that_of_most_of_its_vertices(real_data, hemi):
    root = real_data / "hippunfold-output"
    images, files = (tuple(root.glob(f"sub-001/{f}/*hemi-{hemi}*")) for f in ("anat", "surf"))
    surface = read_midthickness(ImportedLabels("hippunfold", root, images, (), files), hemi)
    means = {row.metric: row.value for row in sheet_means(surface, hemi) if row.region == "CA4"}
    raw = {p.name.split("_")[-1].split(".")[0]: nib.load(p).agg_data() for p in files}
    in_ca4 = raw["subfields"] == 5
    typical = abs(np.median(raw["curvature"][in_ca4]))
    assert means["hippunfold_curvature"] == pytest.approx(typical, abs=0.05)
    for metric in ("thickness", "gyrification"):
        assert means[f"hippunfold_{metric}"] == pytest.approx(raw[metric][in_ca4].mean(), rel=1e-5)


def qsiprep(dataset, raw, derived, wanted):
    for name in raw:
        dataset.dwi(f"sub-01/dwi/sub-01_{name}_dwi")
    for name, count in derived.items():
        dataset.dwi(f"out/sub-01/dwi/sub-01{name}_space-ACPC_desc-preproc_dwi", [0, 1000] * count)
    only = dataset.write("code/filter.json", {"dwi": wanted})
    return given(dataset, "qsiprep", bids_filter_file=only)


@pytest.mark.parametrize("raw", [["acq-good_run-1", "acq-bad_run-1"], []], ids=["raw", "no raw"])
@pytest.mark.parametrize(
    ("wanted", "count"),
    [({"acq": "good"}, 1), ({"acq": ["good", None], "suffix": "dwi"}, 1), ({"acq": None}, 0)],
)
def test_the_filter_reaches_qsipreps_series(dataset, raw, wanted, count):
    visit = dataset.visit(**qsiprep(dataset, raw, {"_acq-good": 2, "_acq-bad": 2}, wanted))
    assert [scan.entities["acq"] for scan in visit.dwi] == ["good"] * count


def test_a_run_that_qsiprep_merged_cannot_be_filtered_out(dataset):
    runs, first = ["run-1", "run-2"], {"run": 1}
    assert "merged sub-01_run-2" in dataset.problem("dwi", **qsiprep(dataset, runs, {"": 4}, first))
    assert len(dataset.visit(**qsiprep(dataset, runs, {"": 2}, first)).dwi) == 1
