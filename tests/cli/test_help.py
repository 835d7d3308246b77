"""The defaults that --help states are those that a run uses."""

import re
from dataclasses import fields, is_dataclass

import numpy as np
import pytest

from hippo_bids.cli import slurm
from hippo_bids.cli.parser import build_parser, parse_settings
from hippo_bids.core import GradientTable
from hippo_bids.microstructure import Noddi
from hippo_bids.simulate.protocols import multi_shell
from hippo_bids.tractography import TrackingRules
from hippo_bids.tractography.shells import choose_shell
from hippo_bids.vessels import segmentation
from hippo_bids.workflows.engine import resources

SETTINGS = parse_settings(["/in", "/out", "participant"])
SECTIONS = [getattr(SETTINGS, field.name) for field in fields(SETTINGS)]
DEFAULTS = {f.name: getattr(s, f.name) for s in SECTIONS if is_dataclass(s) for f in fields(s)}
HELP = {action.dest: action.help for action in build_parser()._actions}


def stated(text):
    found = re.search(r"\(default: (.*)\)", text)
    return found[1] if found else ""


def stated_numbers(name):
    return [float(number) for number in re.findall(r"\d[\d.]*(?:e-\d)?", stated(HELP[name]))]


def says(text, default):
    first = re.split("[,;]", stated(text))[0].strip("'")
    if isinstance(default, str):
        return first == default
    return first == f"{default:g}" or (first == "none" and default == 0)


def test_every_fixed_default_is_stated():
    fixed = {name: value for name, value in DEFAULTS.items() if type(value) in (str, int, float)}
    del fixed["verbose"]  # a count of flags
    assert len(fixed) > 20
    assert {name: HELP[name] for name in fixed if not says(HELP[name], fixed[name])} == {}


def test_a_wrong_or_missing_default_is_noticed():
    assert says("step (default: 2)", 2.0)
    assert not says("step (default: 2)", 2.5)
    assert not says("sign (default: told from the veins)", "auto")
    assert not says("seed", 0)


def test_defaults_that_depend_on_the_data():
    thresholds = [segmentation.DEFAULT_THRESHOLD, segmentation.PAPER_THRESHOLD]
    assert stated_numbers("vesselness_threshold") == thresholds
    lengths = stated_numbers("tracking_step") + stated_numbers("tracking_min_length")
    assert lengths == pytest.approx(TrackingRules().step_and_min_length_mm(1.0), abs=0.005)
    assert stated_numbers("output_resolution") == [SETTINGS.diffusion.box_voxel_mm(2.0)]
    assert stated(HELP["work_dir"]).replace("OUTPUT_DIR", "/out") == str(SETTINGS.work_dir)

    bvals = np.arange(500, 6000, 500).tolist()
    table = GradientTable.concatenate([multi_shell({b: 60}, b0_count=1) for b in bvals])
    choices = [
        choose_shell(table),
        choose_shell(table, "tensor"),
        choose_shell(table, ex_vivo=True),
    ]
    assert stated_numbers("tracking_shell") == [shell.bval for shell in choices]


def test_noddis_diffusivities():
    used = zip(Noddi().diffusivities, Noddi(ex_vivo=True).diffusivities, strict=True)
    names = ("noddi_diffusivity", "noddi_free_diffusivity")
    assert [tuple(stated_numbers(name)) for name in names] == list(used)


def test_defaults_that_depend_on_the_machine(monkeypatch):
    monkeypatch.setattr(resources, "available_cpus", lambda: 64)
    monkeypatch.setattr(resources, "available_memory_gb", lambda: 100.0)
    monkeypatch.delenv("OMP_NUM_THREADS", raising=False)
    chosen = resources.choose_resources(SETTINGS.execution, visit_count=1)
    assert stated_numbers("mem") == [pytest.approx(chosen.memory_gb)]
    assert stated_numbers("omp_nthreads")[0] == chosen.threads


def test_the_slurm_command_states_its_time_limit():
    (action,) = (a for a in slurm._build_parser()._actions if a.dest == "time")
    assert says(action.help, action.default)
