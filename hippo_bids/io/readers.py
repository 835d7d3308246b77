"""Reading files from Python, with the checks and conventions of the command."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from pathlib import Path

from hippo_bids.core.cohort import Cohort, Covariates
from hippo_bids.core.dwi import DwiSeries
from hippo_bids.core.errors import HippoBidsError, InputError
from hippo_bids.core.image import Image
from hippo_bids.core.notes import Note
from hippo_bids.io.bids.findings import Findings
from hippo_bids.io.bids.index import Inheritance
from hippo_bids.io.bids.participants import read_participants
from hippo_bids.io.bids.scans import ScanReader
from hippo_bids.io.bids.voxels import read_series
from hippo_bids.io.derivatives import cohort as stored
from hippo_bids.io.formats import images
from hippo_bids.settings.general import InputOptions

__all__ = ["read_cohort", "read_covariates", "read_dwi", "read_image"]


def _warn(notes: Sequence[Note]) -> None:
    for note in dict.fromkeys(notes):
        if note.level != "info":
            warnings.warn(note.text, stacklevel=3)


def _dataset_root(path: Path) -> Path:
    """Sidecars are inherited from there; outside a dataset, from the file's own folder."""
    roots = (folder for folder in path.parents if (folder / "dataset_description.json").exists())
    return next(roots, path.parent)


def read_image(path: Path | str) -> Image:
    """A NIfTI or MGH image as finite float32 voxels. A repair is given as a warning."""
    notes: list[Note] = []
    image = images.read_image(Path(path), notes)
    _warn(notes)
    return image


def read_dwi(path: Path | str) -> DwiSeries:
    """A BIDS diffusion series, or an ``_epi`` field map, with its gradient files and sidecar.

    Directions are turned into world axes, and trace images are dropped. Whatever had to be assumed
    is given as a warning.
    """
    path, findings = Path(path).absolute(), Findings()
    reader = ScanReader(Inheritance(_dataset_root(path)), InputOptions(), findings)
    is_field_map = path.name.partition(".")[0].endswith("_epi")
    scans = reader.fieldmaps([path]) if is_field_map else reader.diffusion([path])
    if findings.problems:
        raise HippoBidsError(findings.problems[0][1])
    if not scans:
        cause = " ".join(["it is no diffusion series.", *(note.text for note in findings.notes)])
        raise InputError(path, cause, "Give the magnitude series as it was acquired")
    series = read_series(scans[0], findings.notes)
    _warn(findings.notes)
    return series


def read_cohort(
    output_dir: Path | str, participants: Sequence[str] = (), sessions: Sequence[str] = ()
) -> Cohort:
    """The regions tables and flags of an output folder: all, or those with the given labels."""
    subjects = [label.removeprefix("sub-") for label in participants]
    return stored.read_cohort(
        Path(output_dir), subjects, [s.removeprefix("ses-") for s in sessions]
    )


def read_covariates(path: Path | str, cohort: Cohort) -> Covariates:
    """A participants table, with the sessions tables of its dataset, for a cohort's visits."""
    path = Path(path).absolute()
    return read_participants(path, _dataset_root(path), [visit.id for visit in cohort.visits])
