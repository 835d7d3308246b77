import json
import shutil
from dataclasses import replace

import nibabel as nib
import numpy as np
import pandas as pd
import pytest

from hippo_bids.cli.parser import parse_settings
from hippo_bids.core.errors import HippoBidsError, InputError
from hippo_bids.core.visit_id import VisitId
from hippo_bids.io.discovery import find_visits
from hippo_bids.io.formats.images import write_nifti
from hippo_bids.io.formats.tck import open_tck
from hippo_bids.simulate.protocols import multi_shell
from hippo_bids.simulate.tractography import (
    END_REGIONS,
    bundle_phantom,
    mrtrix_matrix,
    phantom_grid,
    true_connections,
    write_phantom,
)
from hippo_bids.tractography import Connectome, TrackingRules, track
from hippo_bids.workflows.stages.tractography import plan

needs_mrtrix = pytest.mark.skipif(not shutil.which("tck2connectome"), reason="MRtrix3 is absent")
STEM = "sub-01/dwi/sub-01_hemi-L_"
PATHWAYS = {
    "arch": {"Name": "The $arch$", "Start": "curved end", "End": "Curved-Start"},
    "absent": {"Start": "weak_start", "Waypoints": ["fornix"], "End": "weak_end"},
}


@pytest.fixture(scope="module")
def out(hippo_bids, phantom, tmp_path_factory):
    """The oblique phantom through the real command."""
    root = tmp_path_factory.mktemp("phantom")
    oblique = bundle_phantom(
        replace(phantom.gradients, bvals=1.3 * phantom.gradients.bvals),
        phantom_grid("oblique"),
        snr=40,
    )
    labels = write_phantom(root / "bids", VisitId("01"), oblique)
    (root / "pathways.json").write_text(json.dumps(PATHWAYS))
    hippo_bids(
        *(root / "bids", root / "out", "participant", "-d", f"labels={labels}", "--nprocs", 1),
        *("--skip", "denoise", "unring", "motion", "shape", "--pathways", root / "pathways.json"),
    )
    return root / "out"


def only(out, pattern):
    (path,) = out.glob(STEM + pattern)
    return path


def matrix(out, desc):
    return pd.read_csv(out / f"{STEM}desc-{desc}_relmat.tsv", sep="\t", index_col=0)


def test_the_command_finds_the_true_connections(out):
    counts = matrix(out, "counts")
    assert tuple(counts.index) == tuple(counts.columns) == END_REGIONS
    assert counts.equals(counts.T.rename_axis(index="region", columns=None))
    assert not np.diag(counts).any()
    found, true_share = true_connections(counts.to_numpy())
    assert true_share >= 0.9
    assert min(found["strong"], found["weak"]) > 500
    assert found["curved"] > 200  # the top of the arch rises out of the box round the labels

    table = pd.read_csv(out / "sub-01/sub-01_desc-regions_stats.tsv", sep="\t")
    values = table.set_index(["metric", "region"]).value
    assert values["node_strength"][list(END_REGIONS)].tolist() == counts.sum().tolist()
    assert values["qball_gfa", "strong_start"] > 0.2


def test_a_users_pathway_is_written_and_a_missing_one_reported(out):
    lines = nib.streamlines.load(only(out, "*label-arch_streamlines.tck")).streamlines
    assert len(lines) == pytest.approx(
        matrix(out, "counts").loc["curved_start", "curved_end"], 0.02
    )
    assert not list(out.glob(STEM + "*label-absent*"))
    page = (out / "sub-01.html").read_text(encoding="utf-8")
    assert "absent: not available, since the labels lack fornix" in page
    assert "Connectivity matrix, side L" in page
    assert "too coarse" not in page


@needs_mrtrix
def test_mrtrix_makes_the_same_matrices_of_the_published_files(out):
    files = only(out, "*desc-all_streamlines.tck"), only(out, "*desc-nodes_dseg.nii.gz")
    assert np.array_equal(mrtrix_matrix(*files, "-assignment_end_voxels"), matrix(out, "counts"))
    weighted = mrtrix_matrix(*files, "-assignment_end_voxels", "-scale_invlength")
    assert weighted == pytest.approx(matrix(out, "lengthnormalised").to_numpy(), rel=1e-4)


@needs_mrtrix
def test_mrtrix_agrees_on_traversed_regions(phantom, fitted, tmp_path):
    field, nodes = fitted(phantom)
    slabs = (field.mask * (1 + np.indices(field.grid.shape)[0] % 18)).astype(np.int16)
    nodes = replace(
        nodes, piece_image=nodes.piece_image.with_data(slabs.clip(max=len(nodes.pieces)))
    )
    connectome = Connectome(nodes, traversed=True)
    with open_tck(tmp_path / "a.tck", 0.2) as writer:
        for batch in track(field, TrackingRules(seeds_per_voxel=1)):
            connectome.add(batch)
            writer.append(batch.points, batch.counts)
    write_nifti(tmp_path / "nodes.nii", nodes.image)
    theirs = mrtrix_matrix(tmp_path / "a.tck", tmp_path / "nodes.nii", "-assignment_all_voxels")
    assert connectome.counts.sum() > 2 * connectome.joining_count
    assert np.array_equal(theirs, connectome.counts)


def planned(root, directions, *options):
    phantom = bundle_phantom(multi_shell({1000: directions}), phantom_grid(voxel_size_mm=2))
    labels = write_phantom(root / "bids", VisitId("01"), phantom)
    arguments = (root / "bids", root / "out", "participant", "-d", f"labels={labels}", *options)
    settings = parse_settings(list(map(str, arguments)))
    return plan(find_visits(settings, "01")[0], settings)


def test_too_few_directions_are_skipped_with_the_reason(tmp_path):
    skipped = planned(tmp_path, 12)
    assert not skipped.runs
    assert [note.level for note in skipped.notes] == ["skipped"]
    assert "needs 15 distinct ones in one shell, and b=1000 has 12" in skipped.notes[0].text
    assert planned(tmp_path, 12, "--tracking-model", "tensor").runs


def test_coarse_voxels_draw_a_warning(tmp_path):
    (note,) = planned(tmp_path, 30).notes
    assert note.level == "warning"
    assert "(2 mm) are too coarse" in note.text


def test_options_that_cannot_be_honoured_are_errors_before_any_work(tmp_path):
    assert planned(tmp_path, 30, "--tracking-shell", 3000).notes[0].level == "error"
    with pytest.raises(HippoBidsError, match="Raise --tracking-step"):
        planned(tmp_path, 30, "--tracking-step", 0.0001)
    with pytest.raises(HippoBidsError, match="--tracking-min-length"):
        planned(tmp_path, 30, "--tracking-min-length", 200)
    with pytest.raises(InputError, match=r"nowhere\.json"):
        planned(tmp_path, 30, "--pathways", tmp_path / "nowhere.json")
    with pytest.raises(SystemExit):
        planned(tmp_path, 30, "--tracking-angle", 120)
