"""A real person's layers, in scans that benchmarks/layer_scans.py makes without the product."""

import json
import runpy
from dataclasses import replace
from types import SimpleNamespace

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from nibabel.affines import apply_affine, from_matvec
from scipy.spatial.transform import Rotation

from hippo_bids.anatomy.layer_quality import assess_layers
from hippo_bids.anatomy.layers import FineScan, find_layers_in
from hippo_bids.core import Image
from hippo_bids.io.formats.gifti import read_vertex_maps

MOVEMENT = from_matvec(Rotation.from_euler("xyz", [2, -1, 1.5], True).as_matrix(), [1, 2, -1.5])
LEFT_BOX = from_matvec(Rotation.from_euler("x", -38, True).as_matrix(), [-24, -21, -13])


@pytest.fixture(scope="module")
def scans(repository):
    return SimpleNamespace(**runpy.run_path(repository / "benchmarks/layer_scans.py"))


@pytest.fixture(scope="module")
def left(scans, real_data):
    return scans.make_side(real_data, "L")


@pytest.fixture(scope="module")
def slab(scans, left):
    """It is turned so that it holds the left hippocampus, and only the front of the right."""
    shape, affine = scans.slab_grid((0.4, 2, 0.4), 30, (0, -22, -12))
    turn = Rotation.from_euler("z", 28, True).as_matrix()
    affine = from_matvec(turn, [-26, -22, 0] - turn @ [-26, -22, 0]) @ affine
    return Image(scans.acquire([left], "t2w", shape, affine, 0.1, 1), affine)


@pytest.fixture(scope="module")
def visit(scans, left, slab, hippo_bids, tmp_path_factory):
    root = tmp_path_factory.mktemp("layers")
    head, affine = scans.template_t1w()
    t1w = scans.acquire([left], "t1w", head.shape, affine, 0.03, 0)
    scans.write_scan(root / "bids", "sub-01_T1w", t1w, affine)
    scans.write_scan(root / "bids", "sub-01_acq-slab_T2w", slab.data, MOVEMENT @ slab.affine)
    whole = (root / "bids/sub-01/anat/sub-01_acq-slab_T2w.nii.gz").read_bytes()
    (root / "bids/sub-01/anat/sub-01_acq-torn_T2w.nii.gz").write_bytes(whole[: len(whole) // 2])
    flags = ("--anat-only", "--skip", "shape", "--nprocs", "1")
    hippo_bids(root / "bids", root / "out", "participant", *flags, status=1)
    return root / "out/sub-01"


def test_the_layers_follow_a_slab_although_the_head_moved(scans, left, slab, visit):
    path = visit / "anat/sub-01_hemi-L_space-T1w_desc-subfields_dseg.nii.gz"
    grey, band = scans.overlaps(left, path)
    assert grey > 0.83 and band > 0.72
    moved = nib.load(visit / "anat/sub-01_acq-slab_hemi-L_space-T1w_desc-layers_T2w.nii.gz")
    corner = apply_affine(np.linalg.solve(slab.affine, moved.affine), np.array(moved.shape) // 2)
    assert np.abs((corner - corner.round()) * [0.4, 2, 0.4])[1] < 0.4


def test_a_truncated_slab_is_named_and_costs_nothing_else(visit):
    (error,) = json.loads((visit / "sub-01_desc-regions_stats.json").read_text())["Errors"]
    assert "acq-torn_T2w" in error["text"]


def test_a_slab_that_covers_part_is_used_where_it_reaches(visit):
    sidecar = json.loads((visit / "sub-01_desc-regions_stats.json").read_text())
    partial = [note["hemi"] for note in sidecar["Warnings"] if note["code"] == "layers-partial"]
    assert partial == ["R"]
    table = pd.read_csv(visit / "sub-01_desc-regions_stats.tsv", sep="\t")
    volumes = table[table.metric == "volume"].set_index(["region", "hemi"]).value
    assert volumes["CA1", "R"] == pytest.approx(volumes["CA1", "L"], rel=0.3)


def test_the_sheet_is_written_and_every_map_is_on_it(visit):
    stem = "anat/sub-01_hemi-L_space-T1w_den-0p5mm_label-hipp"
    inner, outer = (
        nib.load(visit / f"{stem}_{n}.surf.gii").agg_data()[0] for n in ("inner", "outer")
    )
    maps = read_vertex_maps(visit / "anat/sub-01_hemi-L_space-sheet_desc-unfolded_maps.shape.gii")
    values = {item.metric: item.values for item in maps}
    assert list(values) == [
        "sheet_thickness",
        "sheet_curvature",
        "sheet_gyrification",
        "t1w_t2w_ratio",
    ]
    gaps_mm = np.linalg.norm(outer - inner, axis=1)
    assert gaps_mm.shape == (7262,)
    assert np.nanmedian(values["sheet_thickness"] / gaps_mm) == pytest.approx(1, abs=0.12)
    # The simulated grey matter has 0.71 in the T1w and 1.52 in the T2w; the SRLM's ratio is 0.72.
    assert np.nanmedian(values["t1w_t2w_ratio"]) == pytest.approx(0.71 / 1.52, rel=0.12)


def ca1_and_others_mm3(scan):
    (view, *_) = find_layers_in(FineScan(scan, True), LEFT_BOX).views
    fields = view.subfields.argmax(axis=0).repeat(2, 0).repeat(2, 1).repeat(2, 2)
    is_pyramidal = view.layers.argmax(axis=0) == 1
    return np.array([np.sum(is_pyramidal & kind) for kind in (fields == 1, fields != 1)]) / 8


def test_a_thinner_ca1_is_measured_as_thinner(scans, real_data, left, slab):
    thinned = scans.make_side(real_data, "L", 0.3)
    true_share = np.sum(thinned.labels == 2) / np.sum(left.labels == 2)
    thin = slab.with_data(scans.acquire([thinned], "t2w", slab.data.shape, slab.affine, 0.1, 1))
    ca1, others = ca1_and_others_mm3(thin) / ca1_and_others_mm3(slab)
    assert 1 - ca1 == pytest.approx(1 - true_share, rel=0.35)
    assert others == pytest.approx(1, abs=0.08)


def quality_of(scan, side):
    mask = Image(side.labels[::4, ::4, ::4] > 0, side.affine @ np.diag([4, 4, 4, 1]))
    return assess_layers(find_layers_in(FineScan(scan, True), LEFT_BOX), mask)


def test_a_slab_that_is_lost_in_noise_is_not_used(left, slab):
    noise = np.random.default_rng(0).normal(0, 500, slab.data.shape)
    assert quality_of(slab.with_data(np.abs(slab.data + noise)), left).fault


def test_a_slab_without_a_dark_band_is_noticed_and_one_with_it_is_not(scans, left, slab, visit):
    grey = np.where(np.isin(left.labels, range(1, 8)), 1.52, left.t2w).astype("f4")
    data = scans.acquire([replace(left, t2w=grey)], "t2w", slab.data.shape, slab.affine, 0.1, 1)
    quality = quality_of(slab.with_data(data), left)
    assert not quality.shows_band
    sidecar = json.loads((visit / "sub-01_desc-regions_stats.json").read_text())
    assert ("layers-faint", "L") not in [(n["code"], n["hemi"]) for n in sidecar["Warnings"]]
