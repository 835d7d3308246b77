"""QSIPrep's corrected diffusion series."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from hippo_bids.core.errors import InputError
from hippo_bids.core.gradients import GradientTable
from hippo_bids.core.text import listing
from hippo_bids.core.visit_id import VisitId
from hippo_bids.io.bids.encoding import GRADIENT_EXTENSIONS, TIMING_KEYS, states_btensor_shape
from hippo_bids.io.bids.findings import Findings
from hippo_bids.io.bids.gradients import read_world_table
from hippo_bids.io.bids.index import BidsName, Inheritance, names_in, passes_filter, read_filters
from hippo_bids.io.bids.scans import is_magnitude
from hippo_bids.io.bids.visit import DiffusionScan, Scan
from hippo_bids.io.formats.headers import read_header
from hippo_bids.io.importers.contract import Importer, Search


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


def _raw_series(paths: Sequence[Path], search: Search) -> dict[Path, list[Path]]:
    """The raw series behind each of QSIPrep's, whose name keeps the entities that they share."""
    shared = {
        path: {i for i in BidsName.parse(path).entities.items() if i[0] not in ("space", "desc")}
        for path in paths
    }
    sources: dict[Path, list[Path]] = {path: [] for path in paths}
    for raw in map(BidsName.parse, search.all_images):
        fitting = [path for path in paths if shared[path] <= raw.entities.items()]
        if fitting and raw.suffix == "dwi" and is_magnitude(raw):
            sources[max(fitting, key=lambda path: len(shared[path]))].append(raw.path)
    return sources


def _check_unmixed(path: Path, kept: list[Path], left_out: list[Path], findings: Findings) -> None:
    """QSIPrep may have been given the same filter. If not, the series has too many volumes."""
    names = listing([raw.name for raw in left_out])
    if read_header(path)[1] > sum(read_header(raw)[1] for raw in kept):
        cause = f"QSIPrep merged {names} into it, which --bids-filter-file leaves out"
        remedy = "Run QSIPrep with the same filter or with --separate-all-dwis, or drop the filter"
        raise InputError(path, cause, remedy)
    findings.note("assumed", f"By its number of volumes, {path.name} does not include {names}.")


def _filtered(paths: Sequence[Path], search: Search) -> list[Path]:
    """Those whose raw series pass the filter; without raw series, those whose own name does."""
    wanted = read_filters(search.raw.options.bids_filter_file).get("dwi")
    if not wanted:
        return list(paths)
    passing = []
    for path, sources in _raw_series(paths, search).items():
        kept = [raw for raw in sources if raw in search.raw_dwi]
        if not (kept if sources else passes_filter(path, wanted)):
            search.findings.note("skipped", f"--bids-filter-file leaves out {path.name}.")
            continue
        passing.append(path)
        if left_out := [raw for raw in sources if raw not in kept]:
            with search.findings.reading("dwi"):
                _check_unmixed(path, kept, left_out, search.findings)
    return passing


def _raw_timing(raw: Inheritance, paths: Sequence[Path], findings: Findings) -> dict[str, Any]:
    """The times on which all raw series agree. QSIPrep's sidecars may have lost them."""
    sidecars = [raw.sidecar(path, findings.notes) for path in paths]
    return {
        key: value
        for key in TIMING_KEYS
        if sidecars
        and isinstance(value := sidecars[0].get(key), int | float)
        and all(sidecar.get(key) == value for sidecar in sidecars)
    }


def _has_shapes(inheritance: Inheritance, path: Path) -> bool:
    return states_btensor_shape(
        BidsName.parse(path).entities,
        inheritance.sidecar(path, []),
        inheritance.nearest(path, GRADIENT_EXTENSIONS),
    )


def _with_world_directions(scan: DiffusionScan, findings: Findings) -> DiffusionScan:
    """QSIPrep's bvecs follow the axes of its LPS images, without the negation that BIDS asks for.

    Read as BIDS, they would mirror every fibre. Its .b file is in world coordinates.
    """
    path = scan.path.with_name(scan.path.name.partition(".")[0] + ".b")
    if not path.exists() and not path.is_symlink():
        if (np.diag(scan.grid.affine)[:3] * [-1, -1, 1] > 0).all():
            findings.note(
                "warning",
                f"{path.name} is missing, so the .bvec was read as BIDS defines it. That mirrors "
                "the directions if QSIPrep wrote it: put QSIPrep's .b file beside the image.",
                code="qsiprep-bvec",
            )
        return scan
    table = scan.gradients
    rows = read_world_table(path, scan.volume_count, findings.notes)[scan.kept_volumes]
    has_direction = np.linalg.norm(rows[:, :3], axis=1) > 0
    agrees = np.isclose(rows[:, 3], table.bvals, rtol=0.01, atol=1)
    if not (table.is_b0 | (agrees & (has_direction | ~table.is_linear))).all():
        cause = "it does not describe the volumes of the .bval and .bvec beside it"
        raise InputError(path, cause, "Copy all three again from QSIPrep's output")
    vectors = np.where(has_direction[:, None], rows[:, :3], table.directions)
    directions = GradientTable.create(table.bvals, vectors).directions
    findings.note("info", f"The gradient directions were taken from {path.name}.")
    return replace(scan, gradients=replace(table, directions=directions))


class QsiPrep(Importer[tuple[tuple[DiffusionScan, ...], Scan | None]]):
    kind = "qsiprep"

    def find(self, root: Path, search: Search) -> tuple[tuple[DiffusionScan, ...], Scan | None]:
        """The corrected series, and the anatomical image in their space if there is one."""
        visit, raw, raw_paths = search.visit, search.raw, search.raw_dwi
        root = root / "qsiprep" if (root / "qsiprep").is_dir() else root
        folder, findings = root / visit.folder, raw.findings
        paths = _preprocessed(folder / "dwi", ("dwi",), ("ACPC", "T1w"))
        if not paths:
            cause = "it has no *_space-ACPC_desc-preproc_dwi.nii.gz (or space-T1w)"
            error = InputError(folder / "dwi", cause, "Check --derivatives qsiprep=")
            if raw_paths or not (root / VisitId(visit.subject).folder).is_dir():
                findings.refuse("dwi", error)
            else:
                findings.note("skipped", str(error))
            return (), None
        if not (paths := _filtered(paths, search)):
            return (), None
        reader, timing = replace(raw, inheritance=Inheritance(root)), {}
        with findings.reading("dwi"):
            timing = _raw_timing(raw.inheritance, raw_paths, findings)
            if any(_has_shapes(raw.inheritance, path) for path in raw_paths) and not any(
                _has_shapes(reader.inheritance, path) for path in paths
            ):
                cause = "the raw series have b-tensor shapes, which QSIPrep does not carry over"
                raise InputError(
                    paths[0], cause, "Put a .bdelta file beside it, in its volume order"
                )
        anatomical = [
            path
            for parent in (folder, root / VisitId(visit.subject).folder)
            for path in _preprocessed(parent / "anat", ("T1w", "T2w"), ("ACPC", "", "T1w"))
        ]
        series = []
        for scan in reader.diffusion(paths, timing):
            with findings.reading("dwi"):
                series.append(_with_world_directions(scan, findings))
        return tuple(series), next(iter(reader.plain("dwi", anatomical[:1])), None)
