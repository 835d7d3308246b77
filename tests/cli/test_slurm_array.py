"""The scripts, run by bash against stand-ins. ``make slurm`` runs them on a real SLURM."""

import os
import subprocess
import sys
from dataclasses import replace

import pytest

from hippo_bids.cli.parser import parse_settings
from hippo_bids.cli.slurm_scripts import Cluster, option_words, write_scripts
from hippo_bids.core import InputError

CLUSTER = Cluster(cpus=2, memory_mb=4096, time_limit="60")


def write(*arguments, status=0):
    command = [sys.executable, "-m", "hippo_bids.cli.slurm", *map(str, arguments)]
    result = subprocess.run(command, capture_output=True, text=True)
    assert result.returncode == status and "Traceback" not in result.stderr, result.stderr
    return result.stderr


def test_options_survive_the_scripts():
    options = [
        *("-d", "labels=a b", "qsiprep=c", "--skip", "motion", "shape", "--anat-only", "-vv"),
        *("--formula=-1 + age", "--noddi-diffusivity", "1.1e-3", "-w", "work", "--mem", "2G"),
        *("--output-spaces", "MNIInfant:cohort-2:res-1", "MNI305", "--random-seed", "7"),
    ]
    settings = parse_settings(["in", "out", "participant", *options])
    words = [word for option in option_words(settings) for word in option]
    assert parse_settings(["in", "out", "participant", *words]) == settings


def test_an_apptainer_task_gets_its_participant_mounts_and_limits(small_study, tmp_path, stand_in):
    bids, labels, out = small_study / "bids", small_study / "labels", tmp_path / "o u t"
    (image := tmp_path / "hippo.sif").touch()
    write(bids, out, "--apptainer", image, "-d", f"labels={labels}", "--sbatch=--account=lab")
    script = out / "code/slurm/participant.sbatch"
    assert {"#SBATCH --account=lab", "#SBATCH --cpus-per-task=2"} < set(
        script.read_text().splitlines()
    )
    calls = stand_in("apptainer")
    task = {"SLURM_ARRAY_TASK_ID": "2", "SLURM_CPUS_PER_TASK": "2"}
    subprocess.run([script, "1"], env=os.environ | task, check=True)
    (call,) = calls()
    assert {f"{bids}:{bids}:ro", f"{labels}:{labels}:ro", f"{out}:{out}:rw"} < set(call)
    assert {"--cleanenv", "SLURM_CPUS_PER_TASK=2"} < set(call)
    settings = parse_settings(call[call.index("hippo-bids") + 1 :])
    assert settings.inputs.participant_label == ("04",)
    assert (settings.bids_dir, settings.inputs.derivative("labels")) == (bids, labels)


# As Apptainer does for an image from Docker, `run` quotes each argument and evaluates the line.
APPTAINER = """
verb=$1
until [[ $1 == *.sif ]]; do shift; done
shift
[[ $verb == run ]] || exec "$@"
for word; do line+=" \\"$word\\""; done
eval "hippo-bids $line"
"""


def test_users_text_reaches_the_container_as_text(tmp_path, stand_in):
    formula = """`touch ran` + C(site, contr.treatment("St Mary's")) + $HOME \\ $(touch ran)"""
    folders = [str(tmp_path / name) for name in ("in `touch ran`", "o'u t $(touch ran)")]
    settings = parse_settings([*folders, "participant", "--formula", formula])
    write_scripts(tmp_path, settings, ["01"], replace(CLUSTER, image=tmp_path / "a b.sif"), True)
    stand_in("apptainer", APPTAINER)
    calls = stand_in("hippo-bids")
    subprocess.run([tmp_path / "group.sbatch"], check=True, cwd=tmp_path)
    assert calls() == [[*folders, "group", f"--formula={formula}"]]
    assert not (tmp_path / "ran").exists()


def test_a_large_cohort_is_split_and_the_group_waits_for_every_array(tmp_path, stand_in):
    settings = parse_settings(["in", str(tmp_path), "participant"])
    subjects = [f"{number}" for number in range(1500)]
    submit = write_scripts(tmp_path, settings, subjects, replace(CLUSTER, max_running=9), True)
    calls = stand_in("sbatch", 'echo "$(wc -l <"$0.calls");cluster"')
    subprocess.run([submit], check=True, cwd="/")
    assert [call[1:] for call in calls()] == [
        ["--array=0-999%9", "participant.sbatch", "0"],
        ["--array=0-499%9", "--dependency=afterany:1", "participant.sbatch", "1000"],
        ["--dependency=afterany:1:2", "group.sbatch"],
    ]


def test_a_path_that_apptainer_would_misread_is_refused(tmp_path):
    settings = parse_settings(["in,put", str(tmp_path), "participant"])
    with pytest.raises(InputError, match="comma"):
        write_scripts(tmp_path, settings, ["01"], replace(CLUSTER, image=tmp_path), False)


def test_faults_show_before_anything_is_queued(small_study, tmp_path):
    folders = (small_study / "bids", tmp_path / "out")
    assert "no participant sub-99" in write(*folders, "--participant-label", "99", status=1)
    assert "--no-such-flag" in write(*folders, "--no-such-flag", status=2)
    assert not folders[1].exists()
