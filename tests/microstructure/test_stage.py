"""The stage, through the command and through its plan, on small simulated datasets."""

import csv
import json

import nibabel as nib
import numpy as np
import pytest
from scipy import ndimage, stats

from hippo_bids.core.errors import InputError
from hippo_bids.core.gradients import GradientTable
from hippo_bids.core.image import Grid, Image
from hippo_bids.core.products import Anatomy, DiffusionBox
from hippo_bids.core.regions import Segmentation
from hippo_bids.core.visit_id import VisitId
from hippo_bids.imaging.resample import sample
from hippo_bids.io.bids.mese import echo_series
from hippo_bids.io.derivatives.outputs import Outputs
from hippo_bids.io.derivatives.record import StageRecord
from hippo_bids.io.discovery import find_visits
from hippo_bids.microstructure import Noddi
from hippo_bids.microstructure.neighbourhood import Neighbourhood
from hippo_bids.settings import Settings
from hippo_bids.settings.general import SKIPPABLE_STEPS, InputOptions
from hippo_bids.settings.microstructure import MicrostructureOptions
from hippo_bids.simulate.bids import write_dataset, write_dwi, write_labels, write_scan
from hippo_bids.simulate.protocols import multi_shell
from hippo_bids.workflows.job import Job
from hippo_bids.workflows.products import DIFFUSION_BOXES, StageFolder
from hippo_bids.workflows.stages.microstructure import plan
from hippo_bids.workflows.stages.microstructure.choice import choose_models
from hippo_bids.workflows.stages.microstructure.models import fit_models
from hippo_bids.workflows.stages.microstructure.t2 import map_t2

VISIT, SHAPE, T2_S = VisitId("01"), (14, 14, 12), 0.06
AFFINE = np.array([[0, 2, 0, -40], [-2, 0, 0, 0], [0, 0, 2, -20], [0, 0, 0, 1.0]])
TISSUE = {"icvf": 0.45, "isovf": 0.1, "od": 0.25, "direction": np.array([2.0, 6.0, -3.0]) / 7}
LOW = multi_shell({1000: 16}, 2, echo_time_s=0.06)
HIGH = multi_shell({2500: 24}, 0, echo_time_s=0.08)


def uniform(values):
    return Image(np.full((*SHAPE, *np.shape(values)), values, np.float32), AFFINE)


def write(root, series, echo_times_s=()):
    write_dataset(root)
    labels = np.zeros(SHAPE, np.uint8)
    labels[5:9, 5:9, 4:8] = 1
    write_labels(root / "labels", VISIT, Image(labels, AFFINE), {1: "hippocampus"}, "L")
    for acq, gradients in series.items():
        signal = Noddi().signal(gradients, TISSUE)[0] * np.exp(-gradients.echo_time_s / T2_S)
        write_dwi(root, VISIT, uniform(1000 * signal), gradients, acq=acq)
    for echo, time_s in enumerate(echo_times_s, 1):
        image, sidecar = uniform(700 * np.exp(-time_s / T2_S)), {"EchoTime": time_s}
        write_scan(root, VISIT, "anat", "MESE", image, sidecar, echo=str(echo))


def settings_of(root, *models):
    inputs = InputOptions(skip_bids_validation=True, derivatives=(("labels", root / "labels"),))
    options = MicrostructureOptions(models=models)
    return Settings(root, root / "out", inputs=inputs, microstructure=options)


def plan_of(root, *models):
    settings = settings_of(root, *models)
    return plan(find_visits(settings, "01")[0], settings)


def job_of(visit, settings):
    outputs = Outputs(settings.output_dir, VISIT, visit.space, {})
    return Job(visit, settings, outputs, StageRecord("microstructure", "Microstructure"))


def texts(planned, level):
    return " ".join(note.text for note in planned.notes if note.level == level)


def test_command_maps_t2_and_fits_shells_of_two_echo_times(tmp_path, hippo_bids):
    root, out = tmp_path / "bids", tmp_path / "out"
    write(root, {"low": LOW, "high": HIGH}, (0.01, 0.03, 0.05, 0.07))
    (root / ".bidsignore").write_text("labels\n")
    labels = f"labels={root / 'labels'}"
    hippo_bids(root, out, "participant", "-d", labels, "--nprocs", 1, "--skip", *SKIPPABLE_STEPS)

    with (out / "sub-01/sub-01_desc-regions_stats.tsv").open() as stream:
        means = {row["metric"]: row["value"] for row in csv.DictReader(stream, delimiter="\t")}
    assert float(means["t2"]) == pytest.approx(T2_S, 1e-4)
    for name in ("icvf", "isovf", "od"):
        assert float(means[f"noddi_{name}"]) == pytest.approx(TISSUE[name], abs=0.005)
    assert {"tensor_md", "dki_mk"} < set(means)
    assert not [metric for metric in means if "residual" in metric or "sandi" in metric]

    (path,) = out.glob("sub-01/dwi/*hemi-L*model-tensor_param-direction_dwimap.nii.gz")
    directions = nib.load(path).get_fdata()
    assert np.isnan(directions[0, 0, 0]).all()
    assert np.nanmin(directions @ TISSUE["direction"]) > 0.999
    (path,) = out.glob("sub-01/dwi/*model-noddi_param-residual_dwimap.json")
    sidecar = json.loads(path.read_text())
    assert (sidecar["EchoTimeCompensation"], sidecar["UnfittedVoxels"]) == ("T2 map", 0)
    assert "Model sandi is left out" in (out / "sub-01.html").read_text()


def test_spin_echoes_are_registered_to_the_reference(tmp_path):
    affine = np.diag([2.0, 2.0, 2.0, 1.0])
    texture = ndimage.gaussian_filter(np.random.default_rng(0).standard_normal((36, 36, 30)), 2)
    texture = np.pad(1 + np.tanh(texture / texture.std()) / 2, 3)
    t2_s = 0.04 + 0.04 * texture
    labels = np.zeros(texture.shape, np.uint8)
    labels[18:24, 18:24, 15:21] = 1
    write_dataset(tmp_path)
    write_scan(tmp_path, VISIT, "anat", "T1w", Image(texture, affine))
    write_labels(tmp_path / "labels", VISIT, Image(labels, affine), {1: "hippocampus"}, "L")
    moved = affine.copy()
    moved[:3, 3] = 4, -3, 2
    for echo, time_s in enumerate((0.02, 0.08), 1):
        image = Image((texture > 0) * np.exp(-time_s / t2_s), moved)
        write_scan(tmp_path, VISIT, "anat", "MESE", image, {"EchoTime": time_s}, echo=str(echo))

    settings = settings_of(tmp_path)
    (visit,) = find_visits(settings, "01")
    job = job_of(visit, settings)
    side = Segmentation("L", Image(labels > 0, affine), Image(labels, affine), {})
    (series,), _ = echo_series(visit.mese)
    t2_map = map_t2(job, Anatomy(Image(texture, affine), {"L": side}), series)["L"]
    found = sample(t2_map, 2.0 * np.argwhere(labels))
    np.testing.assert_allclose(found, t2_s[labels > 0], atol=0.003)


def test_models_get_the_noise_level_of_each_echo_time(tmp_path):
    later = multi_shell({2500: 24}, 1, echo_time_s=0.08)
    write(tmp_path, {"low": LOW, "high": later})
    settings, gradients = settings_of(tmp_path, "noddi"), GradientTable.concatenate([LOW, later])
    (visit,) = find_visits(settings, "01")
    clean = Noddi().signal(gradients, TISSUE)[0] * np.exp(-gradients.echo_time_s / T2_S)
    noise_sd = Image(np.full((3, 3, 3), 0.02), AFFINE @ np.diag([6, 6, 6, 1]))
    image = uniform(0.02 * stats.rice.mean(clean / 0.02))
    boxes = [DiffusionBox("L", None, image, gradients, np.full(3, 2.0), noise_sd)]
    StageFolder(tmp_path).save(DIFFUSION_BOXES, boxes)
    job = job_of(visit, settings)
    job.upstream = {"diffusion": StageFolder(tmp_path)}
    mask = Image(np.pad(np.ones((2, 2, 2), bool), 4), AFFINE)
    anatomy = Anatomy(mask, {"L": Segmentation("L", mask, mask, {})})
    fit_models(job, anatomy, choose_models(visit, settings, has_t2=False)[0], {})
    assert job.maps[0].metric == "noddi_icvf"
    assert np.nanmean(job.maps[0].image.data) == pytest.approx(TISSUE["icvf"], abs=0.005)


def test_different_echo_times_without_t2_get_a_warning(tmp_path):
    write(tmp_path, {"low": LOW, "high": HIGH})
    assert "T2 decay is mistaken for diffusion" in texts(plan_of(tmp_path), "warning")


def test_an_unsupported_model_is_explained_or_if_asked_for_refused(tmp_path):
    write(tmp_path, {None: LOW})
    planned = plan_of(tmp_path)
    assert len(planned.steps) == 1
    assert all(name in texts(planned, "skipped") for name in ("dki", "noddi", "sandi", "qti"))
    with pytest.raises(InputError, match=r"sub-01_dwi.*--models noddi cannot.*two linear shells"):
        plan_of(tmp_path, "tensor", "noddi")


def test_a_model_that_suits_one_of_two_protocols_is_not_refused(tmp_path):
    full = GradientTable.concatenate([LOW, multi_shell({2500: 24}, echo_time_s=0.06)])
    write(tmp_path, {"short": LOW, "full": full})
    planned = plan_of(tmp_path, "dki")
    assert [step.split(":")[0] for step in planned.steps] == ["acq-full"]
    assert "acq-short: Model dki is left out" in texts(planned, "skipped")


def test_spin_echoes_alone_give_t2_and_no_model(tmp_path):
    write(tmp_path, {}, (0.01, 0.03))
    assert plan_of(tmp_path).steps == ("T2 from 2 echoes",)
    with pytest.raises(InputError, match="needs a usable diffusion series"):
        plan_of(tmp_path, "tensor")


def test_a_lone_echo_is_an_error_that_spares_the_models(tmp_path):
    write(tmp_path, {None: LOW}, (0.01,))
    planned = plan_of(tmp_path)
    assert planned.runs
    assert "two or more echo times" in texts(planned, "error")


def test_labels_thinner_than_a_voxel_are_still_fitted():
    labels = np.zeros((20, 20, 20), bool)
    labels[9, 9, 9] = True
    coarse = Grid((10, 10, 10), np.diag([2.0, 2.0, 2.0, 1.0]))
    place = Neighbourhood.of(Image(labels, np.diag([0.5, 0.5, 0.5, 1.0])), coarse)
    assert place.near.data[1:4, 1:4, 1:4].all()
    assert not place.near.data[5:].any()
    assert place.labelled.sum() == 1
