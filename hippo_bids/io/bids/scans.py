"""Choosing and reading the scans of each kind, from their headers and sidecars."""

from __future__ import annotations

import re
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from hippo_bids.core.errors import InputError
from hippo_bids.core.image import Grid
from hippo_bids.core.text import listing
from hippo_bids.io.bids.encoding import (
    DERIVED_MAPS,
    GRADIENT_EXTENSIONS,
    as_unweighted,
    b0_series,
    diffusion_scan,
    lacks_bvals,
    read_encoding,
)
from hippo_bids.io.bids.findings import Findings
from hippo_bids.io.bids.fine_scans import shows_layers
from hippo_bids.io.bids.gre_series import is_after_contrast
from hippo_bids.io.bids.index import BidsName, Inheritance
from hippo_bids.io.bids.readout import polarity_label
from hippo_bids.io.bids.sidecars import strings
from hippo_bids.io.bids.visit import DiffusionScan, Scan
from hippo_bids.settings.general import InputOptions

_WHOLE_HEAD_MM = 110.0
_SAME_PLACE_VOXELS = 0.1
# Too few for a tensor, so that no series whose table was merely lost is mistaken for b=0.
_MOST_BARE_VOLUMES = 6


def is_magnitude(name: BidsName | Scan) -> bool:
    return name.entities.get("part", "mag") == "mag"


def _phase_of(path: Path) -> Path | None:
    name = path.name.replace("_part-mag_", "_part-phase_")
    return None if name == path.name else path.with_name(name)


def _protocol(scan: Scan) -> tuple[str | None, ...]:
    return tuple(scan.entities.get(key) for key in ("acq", "ce", "rec"))


def _shares_voxels(grid: Grid, other: Grid) -> bool:
    """Whether two grids have the same voxels where they meet, in whatever order of axes."""
    change = np.linalg.solve(grid.affine, other.affine)
    corners = grid.to_voxel(other.corners_mm()) + 0.5
    return bool(
        np.allclose(np.abs(change[:3, :3]).sum(axis=0), 1, atol=0.01)
        and np.abs(corners - corners.round()).max() < _SAME_PLACE_VOXELS
    )


def grid_agreement(scan: Scan, label_grids: Sequence[Grid]) -> int:
    """2 if labels are on this scan's grid, 1 if on a crop or reorientation of it, else 0."""
    return max(
        (int(scan.grid.matches(grid)) + _shares_voxels(scan.grid, grid) for grid in label_grids),
        default=0,
    )


def _is_inversion(name: BidsName) -> bool:
    """One of MP2RAGE's two source images, which many datasets call a T1w."""
    return bool(re.search(r"(?i)inv[12]", name.entities.get("acq", "")))


def _is_slab(scan: Scan) -> bool:
    return bool((scan.grid.voxel_size_mm * scan.grid.shape).min() < _WHOLE_HEAD_MM)


def is_enhanced(scan: Scan) -> bool:
    """Whether a contrast agent was given, according to ``ce-`` or else to the sidecar."""
    if "ce" in scan.entities:
        return is_after_contrast(scan)
    agent = str(scan.sidecar.get("ContrastBolusIngredient") or "")
    return agent.casefold() not in ("", "none", "n/a", "unknown")


def better_to_segment(scans: Sequence[Scan]) -> Scan:
    """Choose among contrasts: prefer a whole head, then the thinnest slices, then the first."""
    return min(scans, key=lambda scan: (_is_slab(scan), round(2 * scan.grid.voxel_size_mm.max())))


def _rank(scan: Scan, label_grids: Sequence[Grid]) -> tuple[bool, int, bool, float]:
    """A sort key: no contrast agent, then the labels' grid, then whole head, then small voxels."""
    return (
        is_after_contrast(scan),
        -grid_agreement(scan, label_grids),
        _is_slab(scan),
        round(scan.grid.voxel_volume_mm3, 2),
    )


@dataclass(frozen=True)
class ScanReader:
    """Reads the images of one dataset; an unusable one becomes a problem in ``findings``."""

    inheritance: Inheritance
    options: InputOptions
    findings: Findings

    def _leave_out(self, paths: Sequence[Path], reason: str) -> None:
        if paths:
            self.findings.note(
                "skipped", f"Not used, {reason}: {listing([p.name for p in paths])}."
            )

    def _keep(
        self, paths: Sequence[Path], wanted: Callable[[BidsName], bool], reason: str
    ) -> list[Path]:
        kept = [path for path in paths if wanted(BidsName.parse(path))]
        self._leave_out([path for path in paths if path not in kept], reason)
        return kept

    def _prefer(
        self, paths: Sequence[Path], wanted: Callable[[BidsName], bool], reason: str
    ) -> list[Path]:
        exists = any(wanted(BidsName.parse(path)) for path in paths)
        return self._keep(paths, wanted, reason) if exists else list(paths)

    def plain(self, field: str, paths: Sequence[Path]) -> tuple[Scan, ...]:
        scans = []
        for path in paths:
            with self.findings.reading(field):
                if path.suffix == ".nii" and path.with_suffix(".nii.gz") in paths:
                    raise InputError(path, "it exists as .nii.gz too", "Remove one of the two")
                scans.append(self.inheritance.scan(path, self.findings.notes))
        return tuple(scans)

    def structural(
        self,
        field: str,
        paths: Sequence[Path],
        label_grids: Sequence[Grid] = (),
        fine: list[Scan] | None = None,
    ) -> tuple[Scan, ...]:
        """The runs of one T1w, T2w or FLAIR protocol, which may be averaged; the best first.

        If ``fine`` is given, the scans of every protocol that show the layers are added to it.
        """
        paths = self._keep(paths, is_magnitude, "as it is not a magnitude image")
        paths = self._prefer(paths, lambda name: name.suffix != "UNIT1", "as there is a T1w")
        paths = self._prefer(
            paths, lambda name: not _is_inversion(name), "as it is one inversion of an MP2RAGE"
        )
        paths = self._prefer(
            paths, lambda name: "ce" not in name.entities, "as there is one without contrast agent"
        )
        paths = self._prefer(
            paths, lambda name: "echo" not in name.entities, "as there is a combined image"
        )
        if not (scans := self.plain(field, paths)):
            return ()
        best = min(scans, key=lambda scan: _rank(scan, label_grids))
        runs = [best, *(s for s in scans if s is not best and _protocol(s) == _protocol(best))]
        if fine is not None:
            fine += [
                s for s in scans if s.volume_count == 1 and shows_layers(s) and not is_enhanced(s)
            ]
        self._leave_out(
            [scan.path for scan in scans if scan not in [*runs, *(fine or ())]],
            f"as its protocol differs from that of {best.path.name} (see --bids-filter-file)",
        )
        for scan in runs:
            if scan.volume_count > 1:
                cause = f"it has {scan.volume_count} volumes"
                remedy = "Save each as a 3D image with its own run- or echo-"
                self.findings.refuse(field, InputError(scan.path, cause, remedy))
        if is_after_contrast(best):
            self.findings.note(
                "warning",
                f"{best.path.name} was acquired with a contrast agent.",
                code="contrast-agent",
            )
        return tuple(scan for scan in runs if scan.volume_count == 1)

    def _image_type(self, name: BidsName) -> list[str]:
        with suppress(InputError):  # reported when the series itself is read
            return list(strings(self.inheritance.sidecar(name.path, []), "ImageType", name.path))
        return []

    def _is_not_phase(self, name: BidsName) -> bool:
        return not {"p", "phase"}.intersection(map(str.casefold, self._image_type(name)))

    def _with_phase(self, scan: DiffusionScan, path: Path | None) -> DiffusionScan:
        for phase in self.plain("dwi", [path] if path else []):
            if phase.grid.matches(scan.grid) and phase.volume_count == scan.volume_count:
                return replace(scan, phase=phase)
            text = (
                f"{phase.path.name} is not used: its voxel grid differs from that of "
                f"{scan.path.name}."
            )
            self.findings.note("warning", text, code="input-unusable")
        return scan

    def _is_acquired(self, name: BidsName) -> bool:
        """False for a scanner's ADC, FA or trace map that was given the suffix dwi."""
        words = [*self._image_type(name), name.entities.get("rec", "")]
        if not self.inheritance.files(name.path, ".bvec"):
            words.append(name.entities.get("acq", ""))
        return not DERIVED_MAPS.intersection(map(str.casefold, words))

    def is_b0_without_bvals(self, scan: Scan, series: Sequence[Scan]) -> bool:
        """Whether this is a short reference scan, for which older converters write no .bval.

        It must be named b0, or have a polarity that the visit's other ``series`` lack.
        """

        def is_bare(one: Scan) -> bool:
            return one.volume_count <= _MOST_BARE_VOLUMES and lacks_bvals(
                one, self.inheritance.nearest(one.path, [".bval"])
            )

        def polarity(one: Scan) -> object:
            return one.sidecar.get("PhaseEncodingDirection") or polarity_label(one)

        others = [polarity(other) for other in series if not is_bare(other)]
        is_named = bool(re.search(r"(?i)b0(?!\d)", scan.entities.get("acq", "")))
        return (
            is_bare(scan) and bool(others) and (is_named or polarity(scan) not in [None, *others])
        )

    def diffusion(
        self, paths: Sequence[Path], defaults: Mapping[str, Any] | None = None
    ) -> tuple[DiffusionScan, ...]:
        """The diffusion series; ``defaults`` supply the keys that a sidecar lacks."""
        phases = {path: phase for path in paths if (phase := _phase_of(path)) in paths}
        paths = [path for path in paths if path not in phases.values()]
        paths = self._keep(paths, is_magnitude, "as it is not a magnitude image")
        paths = self._keep(paths, self._is_not_phase, "as it is a phase image by its ImageType")
        paths = self._keep(paths, self._is_acquired, "as it is a map computed by the scanner")
        notes, encodings, scans = self.findings.notes, [], []
        series = self.plain("dwi", paths)
        for scan in series:
            scan = replace(scan, sidecar={**(defaults or {}), **scan.sidecar})
            with self.findings.reading("dwi"):
                if scan.volume_count == 1 and self.is_b0_without_bvals(scan, series):
                    text = f"{scan.path.name} has one volume and no .bval: it is treated as b=0."
                    self.findings.note("assumed", text)
                    encodings.append(as_unweighted(scan))
                    continue
                files = self.inheritance.nearest(scan.path, GRADIENT_EXTENSIONS)
                encodings.append(read_encoding(scan, files, notes))
        has_b0 = any(stored.has_plain_b0 for stored in encodings)
        for stored in encodings:
            with self.findings.reading("dwi"):
                scans.append(diffusion_scan(stored, self.options, has_b0, notes))
        scans = [self._with_phase(s, phases.get(s.path)) for s in scans if len(s.gradients)]
        is_unweighted = all(scan.gradients.is_b0.all() for scan in scans)
        if encodings and is_unweighted and not self.findings.has_problem("dwi"):
            highest = max(stored.bvals.max() for stored in encodings)
            error = InputError(
                encodings[0].scan.path,
                "no volume has both a direction and a b-value above b=0 (the highest is "
                f"{highest:g})",
                "Check the .bvec, that the .bval is in s/mm², and --b0-threshold",
            )
            self.findings.refuse("dwi", error)
        return tuple(scans)

    def fieldmaps(self, paths: Sequence[Path]) -> tuple[Scan, ...]:
        """An EPI series with a .bval becomes a DiffusionScan that keeps its b=0 volumes."""
        paths = self._keep(
            paths,
            lambda name: name.suffix != "epi" or (is_magnitude(name) and self._is_not_phase(name)),
            "as it is not a magnitude image",
        )
        scans = []
        for scan in self.plain("fieldmaps", paths):
            with self.findings.reading("fieldmaps"):
                files = self.inheritance.nearest(scan.path, [".bval"])
                if not lacks_bvals(scan, files):
                    scan = b0_series(
                        scan, files[".bval"], self.options.b0_threshold, self.findings.notes
                    )
                scans.append(scan)
        return tuple(scans)
