"""Through the real command: each participant is one form that the data may take."""

import json
from dataclasses import replace

import nibabel as nib
import numpy as np
import pandas as pd
import pytest

from hippo_bids.core import Image
from hippo_bids.core.visit_id import VisitId
from hippo_bids.io.formats.images import read_image
from hippo_bids.simulate.bids import write_dataset, write_labels, write_scan
from hippo_bids.simulate.vessels import phantom
from hippo_bids.simulate.vessels.bids import write_time_points
from hippo_bids.simulate.vessels.slab import simulate_slab
from hippo_bids.simulate.vessels.truth import recall_and_precision

NAMES = {1: "Sub", 2: "CA1"}
DENSITIES = {1: 0.05, 2: 0.02}


def ellipsoid(grid, radii_mm):
    points = grid.points_mm()
    inside = np.linalg.norm(points / radii_mm, axis=-1) < 1
    return Image((inside * (1 + (points[..., 1] > 0))).astype(np.uint8), grid.affine)


def stored_otherwise(scan):
    """Sagittal and mirrored, and with the other sign of the phase."""

    def turned(image, sign):
        nifti = nib.Nifti1Image(sign * image.data, image.affine)
        nifti = nifti.as_reoriented([[2, -1], [0, 1], [1, -1]])
        return Image(nifti.get_fdata(), nifti.affine)

    return replace(scan, magnitude=turned(scan.magnitude, 1), phase_rad=turned(scan.phase_rad, -1))


def write_as_ge(root, visit, scan):
    """Real and imaginary parts alone, with the sign of every second slice reversed."""
    signal = scan.magnitude.data * np.exp(1j * scan.phase_rad.data)
    signal[:, :, 1::2] *= -1
    for echo, time_s in enumerate(scan.echo_times_s):
        for part, values in (("real", signal.real), ("imag", signal.imag)):
            image = scan.magnitude.with_data(np.rint(values[..., echo]).astype(np.int16))
            keys = {"EchoTime": time_s, "MagneticFieldStrength": 3}
            write_scan(root, visit, "anat", "MEGRE", image, keys, echo=str(echo + 1), part=part)


@pytest.fixture(scope="module")
def results(tmp_path_factory, hippo_bids, four_time_points):
    root, out = tmp_path_factory.mktemp("bids"), tmp_path_factory.mktemp("out")
    write_dataset(root)
    grid = phantom.centred_grid((50, 56, 50), (1, 1, 1))
    labels = ellipsoid(grid, (7, 11, 6))
    head = Image(phantom.tissue_signal(grid.points_mm()) - 300, grid.affine)
    slab = simulate_slab(head, [labels], DENSITIES, np.random.default_rng(0))
    shift = np.eye(4)
    shift[:3, 3] = [2, -3, 1.5]
    magnitude, phase = (Image(i.data, shift @ i.affine) for i in (slab.magnitude, slab.phase_rad))
    scrambled = np.random.default_rng(0).uniform(-np.pi, np.pi, slab.phase_rad.data.shape)
    forms = {
        "plain": [slab],
        "turned": [stored_otherwise(slab)],
        "moved": [replace(slab, magnitude=magnitude, phase_rad=phase)],
        "doses": four_time_points[2],
        "cut": [],
        "rough": [replace(slab, phase_rad=slab.phase_rad.with_data(scrambled))],
    }
    for subject, scans in forms.items():
        write_time_points(root, VisitId(subject), scans)
        write_labels(root / "derivatives/labels", VisitId(subject), labels, NAMES, "L")
    write_as_ge(root, VisitId("ge"), slab)
    write_labels(root / "derivatives/labels", VisitId("ge"), labels, NAMES, "L")
    write_scan(root, VisitId("moved"), "anat", "T2w", head)
    whole = Image(slab.magnitude.data[..., 1], slab.magnitude.affine)
    half = whole.crop((slice(0, None), slice(0, None), slice(0, whole.data.shape[2] // 2)))
    write_scan(root, VisitId("cut"), "anat", "T2starw", half, {"EchoTime": 0.015})
    options = ["-d", f"labels={root}/derivatives/labels", "--skip", "shape", "--nprocs", 1]
    hippo_bids(root, out, "participant", *options)
    return out


def table(results, subject):
    path = results / f"sub-{subject}/sub-{subject}_desc-regions_stats.tsv"
    return pd.read_csv(path, sep="\t").set_index(["metric", "region"]).sort_index()


def test_planted_densities_come_back(results):
    values = table(results, "plain")["value"]
    for label, name in NAMES.items():
        assert values["fvd", name] == pytest.approx(DENSITIES[label], rel=0.25)
    assert values["vessel_length_density", "Sub"] > 1.5 * values["vessel_length_density", "CA1"]
    assert values["vessel_distance", "Sub"] < values["vessel_distance", "CA1"]
    assert values["r2star", "Sub"] == pytest.approx(20 + 22 * DENSITIES[1], rel=0.03)


def test_storage_order_and_phase_sign_change_nothing(results):
    plain, turned = (
        table(results, subject)["value"].drop("icv", errors="ignore")
        for subject in ("plain", "turned")
    )
    assert turned.to_numpy() == pytest.approx(plain.to_numpy(), rel=0.01, abs=1e-4)


def test_real_and_imaginary_parts_that_alternate_give_the_plain_result(results):
    paths = (next(results.glob(f"sub-{s}/anat/*Chimap.nii.gz")) for s in ("plain", "ge"))
    plain, ge = (nib.load(path).get_fdata() for path in paths)
    known = np.isfinite(plain)
    assert np.corrcoef(plain[known], ge[known])[0, 1] > 0.99
    fvd = [table(results, subject)["value"]["fvd", "hippocampus"] for subject in ("plain", "ge")]
    assert fvd[1] == pytest.approx(fvd[0], rel=0.03)
    sources = json.loads(next(results.glob("sub-ge/anat/*Chimap.json")).read_text())["Sources"]
    assert len(sources) == 4 and "every second slice" in (results / "sub-ge.html").read_text()


def test_only_rough_phase_flags_the_results(results):
    flags = {
        path.parent.name: [(n["stage"], n["code"]) for n in json.loads(path.read_text())["Flags"]]
        for path in results.glob("sub-*/*regions_stats.json")
    }
    assert ("vessels", "phase-rough") in flags.pop("sub-rough")
    assert len(flags) == 6 and not any(flags.values())


def test_a_scan_that_moved_is_put_back_on_the_reference(results):
    plain, moved = (
        read_image(next(results.glob(f"sub-{subject}/anat/*desc-vessels_mask.nii.gz")))
        for subject in ("plain", "moved")
    )
    found = moved.grid.to_world(np.argwhere(moved.data))
    indices = np.clip(
        np.rint(plain.grid.to_voxel(found)).astype(int), 0, np.array(plain.data.shape) - 1
    )
    assert plain.data[tuple(indices.T)].mean() > 0.85


def test_four_time_points(results, four_time_points):
    mask = read_image(next(results.glob("sub-doses/anat/*hemi-L*desc-microvessels_mask.nii.gz")))
    micro = [vessel for vessel in four_time_points[0] if not vessel.is_major]
    assert min(recall_and_precision(mask, micro)) >= 0.85
    sidecar = json.loads((results / "sub-doses/sub-doses_desc-regions_stats.json").read_text())
    assert sidecar["Parameters"]["vessels"]["ScansWithContrast"] == 3


def test_a_magnitude_slab_that_cuts_the_hippocampus(results):
    rows = table(results, "cut")
    assert rows["coverage"]["fvd", "hippocampus"] == pytest.approx(0.5, abs=0.1)
    assert rows["value"]["fvd", "Sub"] == pytest.approx(DENSITIES[1], rel=0.4)
    assert not {"r2star", "susceptibility", "fvd_veins"} & set(rows.index.get_level_values(0))
    assert "Without phase" in (results / "sub-cut.html").read_text()
