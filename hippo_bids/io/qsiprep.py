"""QSIPrep's corrected diffusion series."""

from __future__ import annotations

from pathlib import Path

from hippo_bids.core.errors import InputError
from hippo_bids.io.bids_index import BidsName, Inheritance, names_in
from hippo_bids.io.findings import Findings
from hippo_bids.io.names import VisitId
from hippo_bids.io.scans import ScanReader
from hippo_bids.io.visit import DiffusionScan, Scan
from hippo_bids.settings.general import InputOptions


def _preprocessed(folder: Path, suffixes: tuple[str, ...], spaces: tuple[str, ...]) -> list[Path]:
    """The desc-preproc images of the first of the spaces that has any; "" stands for no space-."""
    names: list[BidsName] = [
        name
        for name in names_in(folder)
        if name.is_image and name.suffix in suffixes and name.entities.get("desc") == "preproc"
    ]
    for space in spaces:
        if paths := [name.path for name in names if name.entities.get("space", "") == space]:
            return paths
    return []


def find_qsiprep(
    root: Path, visit: VisitId, has_raw_dwi: bool, options: InputOptions, findings: Findings
) -> tuple[tuple[DiffusionScan, ...], Scan | None]:
    """The corrected series, and the anatomical image that shares their space if there is one."""
    root = root / "qsiprep" if (root / "qsiprep").is_dir() else root
    folder = root / visit.folder
    paths = _preprocessed(folder / "dwi", ("dwi",), ("ACPC", "T1w"))
    if not paths:
        cause = "it has no *_space-ACPC_desc-preproc_dwi.nii.gz (or space-T1w)"
        error = InputError(folder / "dwi", cause, "Check --derivatives qsiprep=")
        if has_raw_dwi:
            findings.refuse("dwi", error)
        else:
            findings.note("skipped", str(error))
        return (), None
    reader = ScanReader(Inheritance(root), options, findings)
    anatomical = [
        path
        for parent in (folder, root / VisitId(visit.subject).folder)
        for path in _preprocessed(parent / "anat", ("T1w", "T2w"), ("ACPC", "", "T1w"))
    ]
    return reader.diffusion(paths), next(iter(reader.plain("dwi", anatomical[:1])), None)
