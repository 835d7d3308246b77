"""Options that choose the inputs, the steps and the machine's resources."""

from __future__ import annotations

import re
from argparse import ArgumentTypeError
from dataclasses import dataclass
from pathlib import Path

from hippo_bids.settings.option import option, positive_float, positive_int, whole_number

DIFFUSION_STEPS = (
    *("denoise", "complex", "unring", "partial-fourier", "drift", "outliers"),
    *("distortion", "motion", "slice-motion", "moving-field", "super-resolution"),
)
SKIPPABLE_STEPS = (
    *DIFFUSION_STEPS,
    "noise-floor",
    "layers",
    "shape",
    "sheet",
    "tractography",
    "vessels",
)
LABEL_KINDS = ("labels", "hippunfold", "freesurfer", "ashs")
DERIVATIVE_KINDS = (*LABEL_KINDS, "qsiprep", "maps")


def absolute_path(text: str) -> Path:
    return Path(text).expanduser().resolve()


def _derivative(text: str) -> tuple[str, Path]:
    kind, _, path = text.partition("=")
    if kind not in DERIVATIVE_KINDS or not path:
        kinds = ", ".join(DERIVATIVE_KINDS)
        raise ArgumentTypeError(f"'{text}' is not KIND=PATH with KIND one of {kinds}")
    return kind, absolute_path(path)


def _megabytes(text: str) -> float:
    match = re.fullmatch(r"([\d.]+)\s*(?:([KMGT])i?B?)?", text.strip(), re.IGNORECASE)
    if not match:
        raise ArgumentTypeError(f"'{text}' is not an amount of memory, such as 8000 or 8G")
    return positive_float(match[1]) * 1024.0 ** ("KMGT".index((match[2] or "M").upper()) - 1)


@dataclass(frozen=True)
class InputOptions:
    """Inputs"""

    participant_label: tuple[str, ...] = option(
        (),
        "participants to process, with or without 'sub-' (default: all)",
        nargs="+",
        metavar="LABEL",
        type=lambda text: text.removeprefix("sub-"),
    )
    session_label: tuple[str, ...] = option(
        (),
        "sessions to process, with or without 'ses-' (default: all)",
        nargs="+",
        metavar="LABEL",
        type=lambda text: text.removeprefix("ses-"),
    )
    session_order: str = option(
        "dates",
        "order a participant's sessions by acq_time where each has one, or always by their labels "
        "(default: dates)",
        choices=("dates", "labels"),
    )
    bids_filter_file: Path | None = option(
        None, "JSON file of entity filters, as in fMRIPrep", metavar="FILE", type=absolute_path
    )
    skip_bids_validation: bool = option(
        False, "do not check that the dataset's names follow BIDS", "--skip-bids-validator"
    )
    derivatives: tuple[tuple[str, Path], ...] = option(
        (),
        f"use another tool's results; KIND is one of {', '.join(DERIVATIVE_KINDS)}",
        "-d",
        nargs="+",
        metavar="KIND=PATH",
        type=_derivative,
    )
    b0_threshold: float | None = option(
        None,
        "b-values up to this count as b=0 (default: inferred from the gradient table)",
        metavar="S/MM2",
        type=positive_float,
    )
    big_delta: float | None = option(
        None,
        "separation of the diffusion pulses; overrides the sidecars",
        metavar="MS",
        type=positive_float,
    )
    small_delta: float | None = option(
        None,
        "duration of the diffusion pulses; overrides the sidecars",
        metavar="MS",
        type=positive_float,
    )
    freesurfer_labels: str | None = option(
        None,
        "which of FreeSurfer's segmentations to import, such as T1, T1-T2 or aseg (default: the "
        "subfields from the T1w alone, else other subfields, else aseg)",
        metavar="NAME",
    )

    def derivative(self, kind: str) -> Path | None:
        return dict(self.derivatives).get(kind)


@dataclass(frozen=True)
class StepOptions:
    """Steps"""

    anat_only: bool = option(False, "run only the segmentation, shape, sheet and imported maps")
    skip: tuple[str, ...] = option(
        (),
        f"steps to leave out, from: {' '.join(SKIPPABLE_STEPS)}",
        nargs="+",
        choices=SKIPPABLE_STEPS,
        metavar="STEP",
    )
    ex_vivo: bool = option(
        False, "process a fixed specimen: skip the EPI corrections, and use models for fixed tissue"
    )
    random_seed: int = option(
        0, "seed for all random number generators (default: 0)", metavar="N", type=whole_number
    )


@dataclass(frozen=True)
class ExecutionOptions:
    """Execution"""

    nprocs: int | None = option(
        None,
        "CPUs for the whole run (default: all that the job may use)",
        "--n-cpus",
        metavar="N",
        type=positive_int,
    )
    omp_nthreads: int | None = option(
        None,
        "threads for one step (default: the CPUs shared among the visits, at most "
        "OMP_NUM_THREADS or else 8; 1 with a cluster plugin)",
        metavar="N",
        type=positive_int,
    )
    mem: float | None = option(
        None,
        "memory for the whole run, in MB or with a unit as in 8G (default: 90%% of what the job "
        "may use)",
        "--mem-mb",
        metavar="SIZE",
        type=_megabytes,
    )
    work_dir: Path | None = option(
        None,
        "folder for intermediate results, which a later run reuses (default: OUTPUT_DIR/.work)",
        "-w",
        metavar="DIR",
        type=absolute_path,
    )
    clean_workdir: bool = option(False, "first delete these participants' intermediate results")
    use_plugin: Path | None = option(
        None, "YAML file with a Nipype plugin and plugin_args", metavar="FILE", type=absolute_path
    )
    dry_run: bool = option(False, "print each participant's plan and problems; write nothing")
    reports_only: bool = option(False, "rebuild the reports from the derivatives")
    write_graph: bool = option(False, "write the workflow's graph into the work folder")
    notrack: bool = option(False, "accepted for compatibility; nothing is ever sent")
    verbose: int = option(
        0, "print more detail; give it twice to include Nipype's log", "-v", action="count"
    )
