"""The text of the SLURM scripts."""

from __future__ import annotations

import shlex
import sys
from collections.abc import Iterator, Sequence
from dataclasses import MISSING, dataclass, fields, is_dataclass, replace
from pathlib import Path
from typing import Any

from hippo_bids.core.errors import InputError
from hippo_bids.io.formats.atomic import write_text
from hippo_bids.settings import Settings

# SLURM's default MaxArraySize is 1001.
_TASKS_PER_ARRAY = 1000
_ALLOCATION = ("SLURM_CPUS_PER_TASK", "SLURM_MEM_PER_NODE", "SLURM_MEM_PER_CPU")
_CONTINUED = " \\\n    "


@dataclass(frozen=True)
class Cluster:
    """What each job asks for, and how it starts hippo-bids."""

    cpus: int
    memory_mb: int
    time_limit: str
    max_running: int | None = None
    sbatch_options: Sequence[str] = ()
    setup_lines: Sequence[str] = ()
    image: Path | None = None


def _given(settings: Settings) -> Iterator[tuple[str, Any]]:
    """The options that are not at their defaults."""
    for section in (getattr(settings, field.name) for field in fields(settings)):
        for option in fields(section) if is_dataclass(section) else ():
            if option.default not in (MISSING, value := getattr(section, option.name)):
                yield option.name, value


def option_words(settings: Settings) -> Iterator[list[str]]:
    """Each flag with its values, such that parsing gives these settings from any folder."""
    for name, value in _given(settings):
        flag = "--" + name.replace("_", "-")
        if name == "verbose":
            yield [flag] * value
        elif name == "derivatives":
            yield [flag, *(f"{kind}={path}" for kind, path in value)]
        elif isinstance(value, tuple):
            yield [flag, *map(str, value)]
        else:
            yield [flag] if value is True else [f"{flag}={value}"]


def _binds(settings: Settings) -> Iterator[str]:
    """Every path keeps its name in the container. Parents come first, or they would hide others."""
    named = [value for _, value in _given(settings) if isinstance(value, Path)]
    inputs = [settings.bids_dir, *dict(settings.inputs.derivatives).values(), *named]
    modes = dict.fromkeys(inputs, "ro") | dict.fromkeys(_written_folders(settings), "rw")
    for path, mode in sorted(modes.items()):
        if set(str(path)) & set(",:"):
            cause = "Apptainer cannot bind a path with a comma or a colon"
            raise InputError(path, cause, "Rename it")
        yield f"--bind {shlex.quote(f'{path}:{path}:{mode}')}"


def _written_folders(settings: Settings) -> list[Path]:
    return [path for path in (settings.output_dir, settings.execution.work_dir) if path]


def _start(settings: Settings, image: Path | None) -> list[str]:
    if image is None:
        return [f"exec {shlex.quote(sys.executable)} -P -m hippo_bids"]
    # Not `run`, which passes the arguments through a shell again if the image came from Docker.
    return [
        'exec "$(command -v apptainer || echo singularity)" exec --cleanenv --containall',
        *(f'--env "{name}=${{{name}:-0}}"' for name in _ALLOCATION),
        *_binds(settings),
        shlex.join([str(image), "hippo-bids"]),
    ]


def _job(settings: Settings, cluster: Cluster, log: str, body: Sequence[str], last: str) -> str:
    level = settings.analysis_level
    header = [
        f"--job-name=hippo-bids-{level}",
        f"--output=logs/{log}.out",
        "--ntasks=1",
        f"--cpus-per-task={cluster.cpus}",
        f"--time={cluster.time_limit}",
    ]
    # sbatch refuses --mem beside --mem-per-cpu.
    if not any(option.startswith("--mem") for option in cluster.sbatch_options):
        header.append(f"--mem={cluster.memory_mb}M")
    command = [
        *_start(settings, cluster.image),
        shlex.join([str(settings.bids_dir), str(settings.output_dir), level]) + last,
        *map(shlex.join, option_words(settings)),
    ]
    lines = [
        # A login shell defines `module`.
        "#!/bin/bash -l" if cluster.setup_lines else "#!/bin/bash",
        *(f"#SBATCH {option}" for option in (*header, *cluster.sbatch_options)),
        "set -e",
        *cluster.setup_lines,
        "",
        *body,
        shlex.join(["mkdir", "-p", *map(str, _written_folders(settings))]),
        _CONTINUED.join(command),
    ]
    return "\n".join(lines) + "\n"


def _participant_job(settings: Settings, subjects: Sequence[str], cluster: Cluster) -> str:
    body = [
        "participants=(",
        *(f"    {shlex.quote(subject)}" for subject in subjects),
        ")",
        "# The argument is the place in this list at which the array starts.",
        "participant=${participants[${1:-0} + ${SLURM_ARRAY_TASK_ID:?submit with submit.sh}]:?}",
    ]
    settings = replace(settings, inputs=replace(settings.inputs, participant_label=()))
    return _job(settings, cluster, "participant-%A_%a", body, ' --participant-label "$participant"')


def _submission(count: int, cluster: Cluster, with_group: bool) -> str:
    lines = ["#!/bin/bash", "set -euo pipefail", 'cd "$(dirname "$0")"', "mkdir -p logs", "arrays="]
    throttle = f"%{cluster.max_running}" if cluster.max_running else ""
    for first in range(0, count, _TASKS_PER_ARRAY):
        size = min(_TASKS_PER_ARRAY, count - first)
        # The limit holds for one array, so the next must wait.
        wait = ' --dependency="afterany$arrays"' if first and throttle else ""
        lines += [
            f"job=$(sbatch --parsable --array=0-{size - 1}{throttle}{wait} "
            f"participant.sbatch {first})",
            "arrays+=:${job%%;*}",
            f'echo "Submitted {size} participant(s) as job $job"',
        ]
    if with_group:
        lines += [
            "# Not afterok: one participant's failure should not hold back everyone's statistics.",
            'job=$(sbatch --parsable --dependency="afterany$arrays" group.sbatch)',
            'echo "Submitted the group level as job $job"',
        ]
    return "\n".join(lines) + "\n"


def write_scripts(
    folder: Path, settings: Settings, subjects: Sequence[str], cluster: Cluster, with_group: bool
) -> Path:
    """Returns the script that submits the others."""
    if settings.spaces.template_spaces:
        # The default depends on the environment, which a container does not inherit.
        pinned = replace(settings.spaces, templateflow_dir=settings.spaces.template_root)
        settings = replace(settings, spaces=pinned)
    texts = {
        "participant.sbatch": _participant_job(settings, subjects, cluster),
        "submit.sh": _submission(len(subjects), cluster, with_group),
    }
    if with_group:
        group = replace(settings, analysis_level="group")
        texts["group.sbatch"] = _job(group, cluster, "group-%j", [], "")
    for name, text in texts.items():
        write_text(folder / name, text)
        (folder / name).chmod((folder / name).stat().st_mode | 0o100)
    return folder / "submit.sh"
