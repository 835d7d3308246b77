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

__all__ = ["Cohort", "Covariates", "read_cohort", "read_covariates", "read_dwi", "read_image"]


def _warn(notes: Sequence[Note]) -> None:
    for note in dict.fromkeys(notes):
        if note.level != "info":
            warnings.warn(note.text, stacklevel=3)


def _dataset_root(path: Path) -> Path:
    """Sidecars are inherited from there; outside a dataset, from the file's own folder."""
    roots = (folder for folder in path.parents if (folder / "dataset_description.json").exists())
    return next(roots, path.parent)


def read_image(path: Path | str) -> Image:
    """Read a NIfTI or MGH image.

    Parameters
    ----------
    path
        The file. Values that are not finite are replaced, with a warning.

    Returns
    -------
    Image
        Finite float32 voxels in the stored orientation, 3D for one volume and otherwise 4D, with
        their affine to RAS+ millimetres.

    Raises
    ------
    InputError
        If the file is missing or damaged.
    """
    notes: list[Note] = []
    image = images.read_image(Path(path), notes)
    _warn(notes)
    return image


def read_dwi(path: Path | str) -> DwiSeries:
    """Read a BIDS diffusion series or an ``_epi`` field map, with its gradient files and sidecar.

    Parameters
    ----------
    path
        The NIfTI file of the magnitude. Whatever had to be assumed about it is given as a warning.

    Returns
    -------
    DwiSeries
        The series (x, y, z, volumes) without any trace-weighted images, with b-values in s/mm² and
        directions along the world's axes. Unscaled 16-bit data keep their type.

    Raises
    ------
    HippoBidsError
        If the series or its gradient files cannot be used.
    """
    path, findings = Path(path).absolute(), Findings()
    reader = ScanReader(Inheritance(_dataset_root(path)), InputOptions(), findings)
    is_field_map = path.name.partition(".")[0].endswith("_epi")
    scans = reader.fieldmaps([path]) if is_field_map else reader.diffusion([path])
    if findings.problems:
        raise HippoBidsError(findings.problems[0][1])
    if not scans:
        cause = " ".join(["it is not a diffusion series.", *(note.text for note in findings.notes)])
        raise InputError(path, cause, "Give the magnitude series as it was acquired")
    series = read_series(scans[0], findings.notes)
    _warn(findings.notes)
    return series


def read_cohort(
    output_dir: Path | str, participants: Sequence[str] = (), sessions: Sequence[str] = ()
) -> Cohort:
    """Read the regions tables and the flags of an output folder.

    Parameters
    ----------
    output_dir
        The folder that the participant level wrote.
    participants, sessions
        The labels to read, with or without ``sub-`` and ``ses-``. By default all are read.

    Returns
    -------
    Cohort
        Every visit's regional measures, in the units that its table states.
    """
    subjects = [label.removeprefix("sub-") for label in participants]
    return stored.read_cohort(
        Path(output_dir), subjects, [s.removeprefix("ses-") for s in sessions]
    )


def read_covariates(path: Path | str, cohort: Cohort) -> Covariates:
    """Read a participants table, together with the sessions tables of its dataset.

    Parameters
    ----------
    path
        A ``participants.tsv``, or another table with a ``participant_id`` column.
    cohort
        The result of :func:`read_cohort`, whose visits are looked up.

    Returns
    -------
    Covariates
        The table's columns for those visits, with ages in years.
    """
    path = Path(path).absolute()
    return read_participants(path, _dataset_root(path), [visit.id for visit in cohort.visits])
