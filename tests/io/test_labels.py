import nibabel as nib
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from hippo_bids.core.errors import InputError
from hippo_bids.core.image import Image, centroid_mm
from hippo_bids.core.visit_id import VisitId
from hippo_bids.io.bids.findings import Findings
from hippo_bids.io.bids.index import Inheritance
from hippo_bids.io.bids.scans import ScanReader
from hippo_bids.io.bids.visit import ImportedLabels
from hippo_bids.io.discovery import find_visits
from hippo_bids.io.formats.images import read_image
from hippo_bids.io.importers.contract import Search
from hippo_bids.io.importers.label_names import interpret
from hippo_bids.io.labels.segmentations import load_labels
from hippo_bids.io.labels.sources import find_labels, label_protocol
from hippo_bids.settings import Settings
from hippo_bids.settings.general import InputOptions

# The head is far from the scanner's origin, so that the sign of x says nothing about the side.
MIDLINE_MM = 80
BLOCK_MM3 = 8 * 8 * 8
DSEG = "out/sub-01/anat/sub-01_dseg.nii.gz"


def ellipsoid(radii_mm):
    affine = nib.affines.from_matvec(4 * np.eye(3), [MIDLINE_MM - 100, -100, -100])
    points = 4 * np.moveaxis(np.indices((51, 51, 51)), 0, -1) - 100
    return Image(100 * (((points / radii_mm) ** 2).sum(axis=-1) < 1).astype(np.float32), affine)


HEAD = ellipsoid([75, 95, 80])


def blocks(left=(), right=(), voxel_mm=2.0, shift_mm=0):
    """A row of 8 mm cubes, one for each number, 28 mm to either side of the midline."""
    step = int(8 / voxel_mm)
    data = np.zeros((8 * step, max(len(left), len(right), 1) * step, step), np.int32)
    for numbers, start in ((left, 0), (right, 7 * step)):
        for position, number in enumerate(numbers):
            data[start : start + step, position * step : (position + 1) * step] = number
    corner = np.array([MIDLINE_MM - 32 + shift_mm, -32, -4]) + voxel_mm / 2
    return data, nib.affines.from_matvec(voxel_mm * np.eye(3), corner)


def dseg_table(names):
    return "index\tname\n" + "".join(f"{index}\t{name}\n" for index, name in names.items())


def load(dataset, kind, reference=HEAD):
    visit = dataset.visit(derivatives=((kind, dataset.root / "out"),))
    return load_labels(visit.labels, reference)[0]


def sizes(segmentation):
    """The regions' volumes, in blocks."""
    voxel_mm3 = segmentation.mask.grid.voxel_volume_mm3
    regions = segmentation.regions().items()
    return {name: round(voxels.sum() * voxel_mm3 / BLOCK_MM3, 6) for name, voxels in regions}


@pytest.mark.parametrize(
    ("name", "region", "hemi", "in_whole"),
    [
        ("Left-Hippocampus", "hippocampus", "L", True),
        ("hippocampus (right)", "hippocampus", "R", True),
        ("RightCA1", "CA1", "R", True),
        ("L_subiculum", "Sub", "L", True),
        ("dentate gyrus_R", "DG", "R", True),
        ("rh.CA2+3", "CA2/3", "R", True),
        ("SRLM or 'dark band'", "SRLM", None, True),
        ("Left Hippocampal_tail", "tail", "L", True),
        ("CA1_head", "CA1_head", None, True),
        ("entorhinal_cortex_head", "entorhinal_cortex_head", None, False),
        ("left parahippocampal gyrus", "parahippocampal gyrus", "L", False),
        ("Br35", "Br35", None, False),
        ("A36", "A36", None, False),
        ("para-hippocampal gyrus", "para-hippocampal gyrus", None, False),
        ("Anterior_hippocampus", "Anterior_hippocampus", None, True),
        ("hippocampal-amygdaloid transition area", "HATA", None, True),
        ("bright cleft", "bright cleft", None, None),
    ],
)
def test_names(name, region, hemi, in_whole):
    meaning = interpret(name)
    assert (meaning.region, meaning.hemi, meaning.in_whole) == (region, hemi, in_whole)


@given(
    order=st.permutations([0, 1, 2]),
    flips=st.tuples(*[st.sampled_from([1, -1])] * 3),
    numbers=st.lists(st.integers(1, 30000), min_size=4, max_size=4, unique=True),
    dtype=st.sampled_from([np.int16, np.uint16, np.float32, np.float64]),
)
def test_numbers_type_and_orientation_do_not_matter(new_dataset, order, flips, numbers, dtype):
    dataset = new_dataset()
    data, affine = blocks([numbers[0], numbers[1], numbers[1]], numbers[2:])
    stored = nib.Nifti1Image(data, affine).as_reoriented(np.column_stack([order, flips]))
    path = dataset.image(DSEG, np.asarray(stored.dataobj, dtype), stored.affine)
    names = dict(zip(numbers, ["Left-CA1", "Left-mine", "Right-CA1", "Right-DG"], strict=True))
    table = dataset.write("dseg.tsv", dseg_table(names))
    found, _ = load_labels(ImportedLabels("labels", dataset.root, (path,), (table,)), HEAD)
    assert sizes(found["L"]) == {"hippocampus": 3, "CA1": 1, "mine": 2}
    assert sizes(found["R"]) == {"hippocampus": 2, "CA1": 1, "DG": 1}
    np.testing.assert_allclose(centroid_mm(found["L"].mask), [MIDLINE_MM - 28, -20, 0], atol=1e-4)
    assert found["L"].mask.data.shape == (8, 16, 8)


def test_other_structures_stay_outside_the_whole(dataset):
    dataset.image(DSEG, *blocks([1, 1, 2, 3], [4, 5]))
    names = ["Left-Hippocampus", "Left-Amygdala", "Left-Insula", "Right-Hippocampus", "Brain-Stem"]
    dataset.write("out/dseg.tsv", dseg_table(dict(enumerate(["Unknown", *names]))))
    found = load(dataset, "labels")
    assert sizes(found["L"]) == {"hippocampus": 2, "Amygdala": 1, "Insula": 1}
    assert (sizes(found["R"]), found["R"].names) == ({"hippocampus": 1}, {})


def test_regions_split_along_the_axis_stay_apart_and_give_parts(dataset):
    dataset.image("out/sub-01/anat/sub-01_hemi-L_dseg.nii.gz", *blocks([1, 2, 3]))
    names = {1: "CA1_head", 2: "alveus_head", 3: "CA1_body"}
    dataset.write("out/sub-01/anat/sub-01_hemi-L_dseg.tsv", dseg_table(names))
    expected = {"hippocampus": 3, "head": 2, "body": 1} | dict.fromkeys(names.values(), 1)
    assert sizes(load(dataset, "labels")["L"]) == expected


@pytest.mark.parametrize(
    ("wrapper", "entities"),
    [
        ("hippunfold/", "space-cropT1w_desc-subfields_atlas-bigbrain"),
        ("", "space-T1w_label-hipp_desc-subfields_atlas-multihist7"),
    ],
)
def test_hippunfold(dataset, wrapper, entities):
    folder = f"out/{wrapper}sub-01"
    for hemi, side in (("L", "left"), ("R", "right")):
        stem = f"{folder}/anat/sub-01_hemi-{hemi}"
        dataset.image(f"{stem}_{entities}_dseg.nii.gz", *blocks(**{side: range(1, 9)}))
        for decoy in ("space-corobl_desc-subfields", "space-T1w_label-dentate_desc-subfields"):
            dataset.image(f"{stem}_{decoy}_dseg.nii.gz")
    metric = dataset.write(f"{folder}/metric/sub-01_hemi-L_den-8k_thickness.shape.gii", "x")
    regions = ["Sub", "CA1", "CA2", "CA3", "CA4", "DG", "SRLM", "Cyst"]
    assert sizes(load(dataset, "hippunfold")["R"]) == {"hippocampus": 7} | dict.fromkeys(regions, 1)
    visit = dataset.visit(derivatives=(("hippunfold", dataset.root / "out"),))
    assert visit.hippunfold.surfaces == (metric,)


@pytest.mark.parametrize(
    ("stem", "numbers", "expected"),
    [
        (
            "hippoSfLabels-T1.v10",
            [205, 206, 208, 210, 215, 226],
            {"hippocampus": 5, "Sub": 1, "CA1": 1, "CA2/3": 1, "DG": 1, "fissure": 1, "tail": 1},
        ),
        *[
            (
                stem,
                [211, 237, 238, 212, 244, 226, 215, 7001],
                {"hippocampus": 6, "CA1": 2, "head": 2, "body": 3}
                | dict.fromkeys(["HATA", "fimbria", "DG", "tail", "fissure"], 1),
            )
            for stem in ("hippoAmygLabels", "hippoAmygLabels-T1.v22", "hippoAmygLabels-T1-T2.v21")
        ],
        (None, None, {"hippocampus": 2}),
    ],
)
def test_freesurfer(dataset, stem, numbers, expected):
    dataset.image("out/sub-01/mri/aseg.mgz", *blocks([17, 17, 18], [53, 53, 54]))
    for prefix, side in (("lh", "left"), ("rh", "right")) if stem else ():
        dataset.image(f"out/sub-01/mri/{prefix}.{stem}.mgz", *blocks(**{side: numbers}, voxel_mm=1))
        dataset.image(f"out/sub-01/mri/{prefix}.{stem}.FSvoxelSpace.mgz", *blocks(**{side: [226]}))
    found = load(dataset, "freesurfer")
    assert sizes(found["L"]) == sizes(found["R"]) == expected
    assert found["L"].mask.grid.voxel_volume_mm3 == pytest.approx(1 if stem else 8)


def test_ashs_needs_and_follows_its_label_file(dataset, said):
    for side in ("left", "right"):
        name = f"out/sub-01/final/x_{side}_lfseg_corr_usegray.nii.gz"
        dataset.image(name, *blocks(**{side: [1, 3, 8, 10, 13]}))
    options = {"derivatives": (("ashs", dataset.root / "out"),)}
    assert "snaplabels.txt" in dataset.problem("labels", **options)
    names = {0: "Clear Label", 1: "CA1", 3: "DG", 8: "SUB", 10: "ERC", 13: "BA35"}
    lines = [f'  {index}  255 0 0   1 1 1  "{name}"' for index, name in names.items()]
    dataset.write("out/snaplabels.txt", "\n".join(["# ITK-SnAP Label Description File", *lines]))
    expected = {"hippocampus": 3} | dict.fromkeys(["CA1", "DG", "Sub", "ERC", "BA35"], 1)
    assert sizes(load(dataset, "ashs")["R"]) == expected
    dataset.image("sub-01/anat/sub-01_T2w.nii.gz", *blocks([1] * 5))
    imported = dataset.visit(**options).labels
    unmoved, notes = load_labels(imported, HEAD)
    moved, _ = load_labels(imported, HEAD, nib.affines.from_matvec(np.eye(3), [0, 3, 0]))
    assert "drawn on the T2w" in said(notes)
    shift_mm = centroid_mm(moved["L"].mask) - centroid_mm(unmoved["L"].mask)
    np.testing.assert_allclose(shift_mm, [0, 3, 0], atol=1e-6)


def test_an_unknown_name_among_neighbours_gets_a_warning(dataset, said):
    path = dataset.image("sub-01_hemi-L_dseg.nii.gz", *blocks([1, 2, 3]))
    table = dataset.write("dseg.tsv", dseg_table({1: "CA1", 2: "ERC", 3: "TE"}))
    _, notes = load_labels(ImportedLabels("labels", dataset.root, (path,), (table,)), HEAD)
    assert "warning: These labels are assumed to be part of the hippocampus: TE." in said(notes)


def test_labels_on_a_reoriented_crop_of_the_t2w_follow_it(dataset, said):
    data, affine = blocks([1])
    crop = nib.Nifti1Image(data, affine).slicer[:6].as_reoriented([[2, -1], [0, 1], [1, 1]])
    name = "out/sub-01/final/x_left_lfseg_corr_usegray.nii.gz"
    dataset.image(name, np.asarray(crop.dataobj), crop.affine)
    dataset.write("out/dseg.tsv", dseg_table({1: "CA1"}))
    options = {"derivatives": (("ashs", dataset.root / "out"),)}
    visit = dataset.visit(**options)
    assert not visit.labels.drawn_on_t2w and "placed by its coordinates" in said(visit)
    dataset.image("sub-01/anat/sub-01_T2w.nii.gz", data, affine)
    visit = dataset.visit(**options)
    assert visit.labels.drawn_on_t2w and "placed by its coordinates" not in said(visit)


def test_freesurfer_names_its_protocol_and_its_t1w(dataset, said):
    options = {"derivatives": (("freesurfer", dataset.root / "out"),)}
    dataset.image("sub-01/anat/sub-01_acq-fine_T1w.nii.gz", affine=np.diag([0.7, 0.7, 0.7, 1]))
    dataset.image("out/sub-01/mri/rawavg.mgz")
    dataset.image("out/sub-01/mri/aseg.mgz", *blocks([17], [53]))
    visit = dataset.visit(**options)
    assert visit.reference.path.name == "sub-01_T1w.nii.gz"
    assert label_protocol(visit.labels) == "aseg" and "subfields were not found" in said(visit)
    dataset.image("out/sub-01/mri/lh.hippoAmygLabels-T1.v22.mgz", *blocks([226]))
    assert label_protocol(dataset.visit(**options).labels) == "hippoAmygLabels-T1.v22"


def test_hippunfold_beside_another_source_gives_only_its_surfaces(dataset):
    dataset.image("out/sub-01/mri/aseg.mgz", *blocks([17], [53]))
    dataset.image("out/sub-01/anat/sub-01_hemi-L_space-T1w_desc-subfields_dseg.nii.gz")
    sources = tuple((kind, dataset.root / "out") for kind in ("hippunfold", "freesurfer"))
    visit = dataset.visit(derivatives=sources)
    assert (visit.labels.kind, visit.hippunfold.kind) == ("freesurfer", "hippunfold")


def test_labels_without_a_session_serve_only_one_anatomy(empty):
    options = {"derivatives": (("freesurfer", empty.root / "out"),)}
    empty.image("out/sub-01/mri/aseg.mgz", *blocks([17], [53]))
    empty.image("sub-01/ses-1/anat/sub-01_ses-1_T1w.nii.gz")
    empty.dwi("sub-01/ses-2/dwi/sub-01_ses-2_dwi")
    assert all(visit.labels and visit.reference for visit in empty.visits(**options))
    empty.image("sub-01/ses-2/anat/sub-01_ses-2_T1w.nii.gz")
    empty.image("out/sub-01_ses-2/mri/aseg.mgz", *blocks([17], [53]))
    first, second = empty.visits(**options)
    assert "names no session" in dict(first.problems)["labels"] and not second.problems


@pytest.mark.parametrize(
    ("image", "message"),
    [
        (blocks([2], [1]), "called left lie 56 mm to the right"),
        (blocks([], [1] * 5), "called left but lie 28 mm on the other side"),
        (blocks([1], [2], shift_mm=300), "do not overlap the participant's image: 0%"),
        (blocks([1], [], shift_mm=-60), "100% of them lie in its field of view and 0% on tissue"),
        (blocks([1, 9], [2]), "dseg.tsv does not name: 9"),
        (blocks([0], [0]), "no labelled voxel"),
    ],
)
def test_misplaced_labels(dataset, image, message):
    dataset.image(DSEG, *image)
    dataset.write("out/dseg.tsv", dseg_table({1: "Left-Hippocampus", 2: "Right-Hippocampus"}))
    with pytest.raises(InputError, match=message):
        load(dataset, "labels")


@pytest.mark.parametrize(("name", "reference"), [("CA1", ellipsoid([45, 60, 30])), ("box", HEAD)])
def test_a_specimen_or_a_box_has_no_wrong_side(dataset, name, reference):
    dataset.image("out/sub-01/anat/sub-01_hemi-L_dseg.nii.gz", *blocks(right=[1] * 5))
    dataset.write("out/dseg.tsv", dseg_table({1: name}))
    assert list(load(dataset, "labels", reference)) == ["L"]


def test_a_slab_cuts_no_labels_and_says_so(dataset, said):
    dataset.image("out/sub-01/mri/aseg.mgz", *blocks([17] * 4, [53] * 4))
    visit = dataset.visit(derivatives=(("freesurfer", dataset.root / "out"),))
    found, notes = load_labels(visit.labels, HEAD.crop((slice(0, 51), slice(0, 21), slice(0, 51))))
    assert sizes(found["L"]) == {"hippocampus": 4} and "Only 44% of the left" in said(notes)


@pytest.mark.parametrize(
    ("files", "table", "message"),
    [
        ([], "1\tLeft-CA1", "it has no sub-01/anat/*_dseg.nii.gz"),
        (["dseg"], None, "no dseg.tsv names its labels"),
        (["dseg"], "1\tCA1", "give a side"),
        (["dseg"], "1\tLeft-CA1\n1\tLeft-DG", "second name on line 3"),
        (["dseg"], "1.5\tLeft-CA1", "not a whole number"),
        (["dseg"], "".join(f"{i}\tLeft-{i}\n" for i in range(5001)), "limit of 5,000"),
        (["desc-a_dseg", "desc-b_dseg"], "1\tLeft-CA1", "several segmentations"),
        (["space-MNI152NLin6Asym_dseg"], "1\tLeft-CA1", "participant's own space"),
    ],
    ids=range(8),
)
def test_problems_found_from_names_and_tables(dataset, files, table, message):
    for name in files:
        dataset.image(f"out/sub-01/anat/sub-01_{name}.nii.gz")
    if table:
        dataset.write("out/dseg.tsv", f"index\tname\n{table}")
    assert message in dataset.problem("labels", derivatives=(("labels", dataset.root / "out"),))


def test_real_hippunfold_volumes_are_its_voxel_counts(real_data):
    options = InputOptions(derivatives=(("hippunfold", real_data / "hippunfold-output"),))
    raw = ScanReader(Inheritance(real_data), options, Findings())
    imported = find_labels(options, Search(VisitId("001"), raw, None, True)).labels
    everywhere = Image(np.ones((2, 2, 2), np.float32), nib.affines.from_matvec(999 * np.eye(3)))
    found, _ = load_labels(imported, everywhere)
    source = nib.load(imported.images[1])
    counts = np.bincount(np.asarray(source.dataobj, np.uint8).ravel())
    regions = found["R"].regions()
    assert [regions[name].sum() for name in ("Sub", "DG", "SRLM")] == counts[[1, 6, 7]].tolist()
    assert regions["hippocampus"].sum() == counts[1:8].sum()
    voxel_mm3 = np.prod(source.header.get_zooms())
    assert found["R"].mask.grid.voxel_volume_mm3 == pytest.approx(voxel_mm3, rel=1e-4)


def test_the_midline_of_a_real_head(real_data, empty):
    root = real_data / "siemens"
    options = InputOptions(derivatives=(("labels", root / "derivatives/reference"),))
    (visit,) = find_visits(Settings(root, empty.root, inputs=options), "01")
    head = read_image(visit.reference.path)

    def load_one_side(names):
        table = empty.write("dseg.tsv", dseg_table(names))
        return load_labels(ImportedLabels("labels", root, visit.labels.images, (table,)), head)[0]

    assert list(load_one_side({1: "Left-Hippocampus", 2: "background"})) == ["L"]
    with pytest.raises(InputError, match="other side of the midline"):
        load_one_side({1: "Right-Hippocampus", 2: "background"})
