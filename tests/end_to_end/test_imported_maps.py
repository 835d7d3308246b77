"""Maps whose value at every point is known, through both levels. NiBabel alone writes them."""

import json

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from scipy.spatial.transform import Rotation

from hippo_bids.core import Image
from hippo_bids.core.visit_id import VisitId
from hippo_bids.simulate.bids import write_dataset, write_labels, write_scan
from hippo_bids.simulate.shape import crescent

AGES = {"01": 30, "02": 45, "03": 60, "04": 75}
UNIT = "mL/100 g/min $\\frac <b>"
# Oblique, coarser than the labels, and with its first axis reversed.
AFFINE = nib.affines.from_matvec(
    Rotation.from_euler("xz", [15, -20], degrees=True).as_matrix() @ np.diag([-2, 2, 3])
)
SHAPE = (50, 50, 24)
AFFINE[:3, 3] = -AFFINE[:3, :3] @ np.divide(SHAPE, 2)
WORLD = nib.affines.apply_affine(AFFINE, np.moveaxis(np.indices(SHAPE), 0, -1))


def perfusion(points, age):
    return 80 - 0.5 * age + 0.1 * (age % 2) + 0.4 * points[..., 1] + 0.2 * points[..., 0]


def put(root, name, values, **sidecar):
    path = root / name
    path.parent.mkdir(parents=True, exist_ok=True)
    nib.Nifti1Image(np.asarray(values, np.float32), AFFINE).to_filename(f"{path}.nii.gz")
    if sidecar:
        path.with_suffix(".json").write_text(json.dumps(sidecar))


def run(hippo_bids, root, out, maps, *options, status=0):
    sources = ("-d", f"labels={root / 'labels'}", f"maps={maps}")
    common = ("participant", "--anat-only", "--nprocs", 1, *sources)
    return hippo_bids(root / "bids", out, *common, *options, status=status)


def whole(out, subject="01"):
    table = pd.read_csv(out / f"sub-{subject}/sub-{subject}_desc-regions_stats.tsv", sep="\t")
    return table[table.region == "hippocampus"].set_index("metric")


@pytest.fixture(scope="module")
def label():
    return crescent().padded(6)


@pytest.fixture(scope="module")
def root(tmp_path_factory, label):
    root = tmp_path_factory.mktemp("maps")
    write_dataset(root / "bids")
    rows = "".join(f"sub-{subject}\t{age}\n" for subject, age in AGES.items())
    (root / "bids/participants.tsv").write_text(f"participant_id\tage\n{rows}")
    labels = Image(label.data.astype(np.int16), label.affine)
    for subject, age in AGES.items():
        visit = VisitId(subject)
        write_scan(root / "bids", visit, "anat", "T2w", labels.with_data(50 + 40.0 * labels.data))
        write_labels(root / "labels", visit, labels, {1: "Right-Hippocampus"})
        put(root, f"maps/sub-{subject}/perf/sub-{subject}_space-T2w_cbf", perfusion(WORLD, age))
    (root / "maps/cbf.json").write_text(json.dumps({"Units": UNIT}))
    return root


@pytest.fixture(scope="module")
def out(root, hippo_bids):
    run(hippo_bids, root, root / "out", root / "maps")
    return root / "out"


def test_the_regional_mean_is_the_value_at_the_labels_centre(out, label):
    centre = nib.affines.apply_affine(label.affine, np.argwhere(label.data)).mean(axis=0)
    row = whole(out).loc["cbf"]
    assert (row.hemi, row.unit, row.coverage) == ("R", UNIT, 1)
    assert row.value == pytest.approx(perfusion(centre, 30), abs=0.05)


def test_each_vertex_has_the_value_at_its_place(out):
    (path,) = out.glob("sub-01/anat/*_space-armm_desc-unfolded_maps.shape.gii")
    (values,) = (array.data for array in nib.load(path).darrays if array.meta["Metric"] == "cbf")
    medial = nib.load(next(out.glob("sub-01/anat/*_medial.surf.gii"))).agg_data("pointset")
    assert np.ptp(values) > 12
    assert np.median(np.abs(values - perfusion(medial, 30))) < 0.4


def test_it_reaches_the_report_and_the_group_level(root, out, hippo_bids):
    page = (out / "sub-01.html").read_text()
    assert "cbf, from sub-01_space-T2w_cbf.nii.gz" in page
    assert "<td>cbf</td>" in page and "frac <b>" not in page
    hippo_bids(root / "bids", out, "group", "--formula", "age")
    table = pd.read_csv(out / "group/desc-regions_regression.tsv", sep="\t").set_index("metric")
    assert table.estimate["cbf"] == pytest.approx(-0.5, abs=0.01)
    peaks = pd.read_csv(out / "group/desc-peaks_stats.tsv", sep="\t").query("metric == 'cbf'")
    assert set(peaks.space) == {"armm", "lamellae"}
    assert (peaks.below_fdr == peaks.tested).all()


def test_names_gaps_and_unusable_files(root, hippo_bids, tmp_path):
    folder, front = tmp_path / "maps/sub-01", WORLD[..., 1] > 0
    level = np.full(SHAPE, 7.0)
    put(folder, "pet/sub-01_acq-late_trc-FDG_desc-suvr_pet", level, Units="1")
    put(folder, "dwi/sub-01_desc-wls_param-fa_model-dti_dwimap", level)
    put(folder, "anat/sub-01_desc-zeros_T1map", level * front, Units="s")
    put(folder, "anat/sub-01_desc-nans_T1map", np.where(front, level, np.nan), Units="s")
    put(folder, "anat/sub-01_label-WMH_probseg", 0.5 * front)
    put(folder, "perf/sub-01_cbf", 2 * level)
    put(folder, "perf/sub-01_space-T2w_cbf", level)
    put(folder, "anat/sub-01_desc-brain_mask", front)
    refused = {
        "perf/sub-01_space-MNI152NLin6Asym_att": (level, "space-MNI152NLin6Asym"),
        "perf/sub-01_asl": (np.stack([level, level], -1), "it is 4D"),
        "anat/sub-01_thickness": (level, "a name that hippo-bids reserves"),
        "dwi/sub-01_param-FA_tensor": (level, "a name that hippo-bids reserves"),
        "anat/sub-01_run-1_MTsat": (level, "would all give the metric mtsat"),
        "anat/sub-01_run-2_MTsat": (level, "would all give the metric mtsat"),
        "anat/sub-01_empty": (np.nan * level, "no value in either hippocampus"),
    }
    for name, (values, _) in refused.items():
        put(folder, name, values)
    options = ("--skip", "shape", "--participant-label", "01", "02")
    said = run(hippo_bids, root, tmp_path / "out", folder.parent, *options, status=1).output
    for name, (_, cause) in refused.items():
        file_name = f"{name.partition('/')[2]}.nii.gz"
        assert any(file_name in line and cause in line for line in said.splitlines()), name
    assert "has no maps of this visit (sub-02" in said
    assert list(whole(tmp_path / "out", "02").index) == ["volume"]

    table = whole(tmp_path / "out").drop("volume")
    assert table.value.drop("probseg").to_dict() == pytest.approx(
        dict.fromkeys(["pet_FDG_suvr", "dwimap_dti_fa_wls", "t1map_zeros", "t1map_nans", "cbf"], 7)
    )
    assert (table.acq["pet_FDG_suvr"], table.unit["cbf"]) == ("late", "arbitrary")
    assert 0.4 < table.coverage["t1map_zeros"] == table.coverage["t1map_nans"] < 0.7
    assert table.value["probseg"] == pytest.approx(0.5 * table.coverage["t1map_nans"], abs=1e-4)


def test_a_header_in_mni_coordinates_or_a_wrong_folder_is_an_error(root, hippo_bids, tmp_path):
    options = ("--dry-run", "--participant-label", "01")
    said = run(hippo_bids, root, tmp_path / "out", root / "bids/sub-01", *options, status=1).output
    assert "it has no sub-01/*/*.nii.gz" in said
    image = nib.Nifti1Image(np.ones(SHAPE, np.float32), AFFINE)
    image.set_sform(AFFINE, code="mni")
    (tmp_path / "maps/sub-01/pet").mkdir(parents=True)
    image.to_filename(tmp_path / "maps/sub-01/pet/sub-01_pet.nii")
    said = run(hippo_bids, root, tmp_path / "out", tmp_path / "maps", *options, status=1).output
    assert "sub-01_pet.nii is not measured: its header says that it is in a template's" in said
