"""The whole ex vivo study in one command, on a specimen whose answers are known."""

import json

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from scipy.ndimage import binary_erosion

from hippo_bids.simulate import ex_vivo


@pytest.fixture(scope="module")
def results(hippo_bids, tmp_path_factory):
    root = tmp_path_factory.mktemp("ex_vivo")
    labels = ex_vivo.write_specimen(root / "bids", snr=400)
    options = ("--ex-vivo", "-d", f"labels={labels}", "--nprocs", 1)
    # The shortest bundle's length. Most shorter mossy fibres only graze their border.
    hippo_bids(root / "bids", root / "out", "participant", *options, "--tracking-min-length", 3)
    return root / "out/sub-specimen"


def only(folder, pattern):
    (path,) = folder.glob(pattern)
    return path


def regional(results, metric):
    table = pd.read_csv(only(results, "*_desc-regions_stats.tsv"), sep="\t")
    return table[table.metric == metric].set_index("region").value


def medians_by_tissue(path):
    """Away from the borders, where a voxel mixes tissues and has no one true value."""
    image = nib.load(path)
    points = nib.affines.apply_affine(image.affine, np.moveaxis(np.indices(image.shape), 0, -1))
    tissues = ex_vivo.tissue_at(ex_vivo.in_specimen_axes(points))
    names = list(ex_vivo.TISSUES)[:-1]
    cores = {name: binary_erosion(tissues == index) for index, name in enumerate(names)}
    return {name: np.median(image.get_fdata()[core]) for name, core in cores.items()}


def test_t2_is_recovered_in_every_tissue(results):
    for name, t2_s in medians_by_tissue(only(results, "anat/*_space-T2w_T2map.nii.gz")).items():
        assert t2_s == pytest.approx(ex_vivo.TISSUES[name].t2_s, rel=0.02), name


@pytest.mark.parametrize("parameter", ["icvf", "od", "statvf", "isovf"])
def test_noddi_is_recovered_across_three_echo_times(results, parameter):
    path = only(results, f"dwi/*_model-noddi_param-{parameter}_dwimap.nii.gz")
    for name, value in medians_by_tissue(path).items():
        assert value == pytest.approx(getattr(ex_vivo.TISSUES[name], parameter), abs=0.06), name
    assert regional(results, f"noddi_{parameter}")[list(ex_vivo.REGIONS)].notna().all()


def test_the_matrix_has_the_22_regions_and_shows_each_bundle_in_its_part(results):
    matrix = pd.read_csv(only(results, "dwi/*_desc-counts_relmat.tsv"), sep="\t", index_col=0)
    assert tuple(matrix.index) == tuple(matrix.columns) == ex_vivo.REGIONS
    assert len(matrix) == 22
    assert regional(results, "node_strength")[matrix.index].tolist() == matrix.sum().tolist()
    for start, end, part, other_part in (
        ("entorhinal_cortex", "dentate_gyrus", "head", "body"),
        ("dentate_gyrus", "CA2/CA3", "body", "head"),
        ("CA2/CA3", "CA1", "tail", "body"),
    ):
        true, false = (matrix.loc[f"{start}_{p}", f"{end}_{p}"] for p in (part, other_part))
        assert true > max(50, 10 * false), (start, end)


@pytest.mark.parametrize("label", ex_vivo.BUNDLES)
def test_each_pathway_runs_across_its_own_part(results, label):
    lines = nib.streamlines.load(only(results, f"dwi/*_label-{label}_streamlines.tck")).streamlines
    assert len(lines) == regional(results, f"pathway_{label}")["hippocampus"] > 500
    first, last = (ex_vivo.in_specimen_axes(np.array([s[end] for s in lines])) for end in (0, -1))
    part = ("head", "body", "tail").index(ex_vivo.BUNDLES[label][0])
    # The others graze the border of the two regions, which runs through all three parts.
    assert np.mean((ex_vivo.part_at(first) == part) & (last[:, 0] > first[:, 0] + 1)) > 2 / 3


def test_armm_measures_the_specimen(results):
    boundary = nib.load(only(results, "anat/*_desc-armm_boundary.surf.gii"))
    local_mm = ex_vivo.in_specimen_axes(boundary.agg_data("pointset"))
    assert np.abs(local_mm).max(axis=0) == pytest.approx(ex_vivo.HALF_AXES_MM, abs=0.5)


def test_fine_voxels_draw_no_warning_and_the_papers_shell_is_tracked(results):
    sidecar = json.loads(only(results, "*_desc-regions_stats.json").read_text())
    used = sidecar["Parameters"]["tractography"]
    assert (used["BValue"], used["QballOrder"], used["StepMm"]) == (4500, 8, 0.14)
    assert not [note for note in sidecar["Warnings"] if note["stage"] == "tractography"]
