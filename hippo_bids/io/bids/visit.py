"""What was found for one visit: paths, headers and sidecars, but no voxels."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from hippo_bids.core.gradients import GradientTable
from hippo_bids.core.image import Array, Grid
from hippo_bids.core.notes import Note
from hippo_bids.core.regions import HEMISPHERES, LAYERS_CAVEAT, SUBFIELD_CAVEAT
from hippo_bids.core.visit_id import VisitId

STRUCTURAL = ("T1w", "T2w", "FLAIR")


@dataclass(frozen=True, eq=False)
class Scan:
    """One image file. ``entities`` has the keys of file names (acq, ce, dir, run, echo, part).

    For a field map, ``corrects`` has the names of the images whose B0FieldSource asks for it.
    """

    path: Path
    suffix: str
    entities: Mapping[str, str]
    sidecar: Mapping[str, Any]
    grid: Grid
    volume_count: int
    corrects: tuple[str, ...] = field(default=(), kw_only=True)


@dataclass(frozen=True, eq=False)
class DiffusionScan(Scan):
    """``gradients`` has a row for each of ``kept_volumes``; trace images are not among them."""

    gradients: GradientTable
    kept_volumes: Array
    phase: Scan | None = field(default=None, kw_only=True)


@dataclass(frozen=True, eq=False)
class ImportedLabels:
    """Another tool's label images for this visit; ``tables`` has one for each, or is empty.

    With ``drawn_on_t2w`` they are in the coordinates of the visit's T2w, which is not its
    reference.
    """

    kind: str
    root: Path
    images: tuple[Path, ...]
    tables: tuple[Path, ...] = ()
    surfaces: tuple[Path, ...] = ()
    drawn_on_t2w: bool = False


@dataclass(frozen=True, eq=False)
class ImportedMap:
    """Another tool's 3D map. ``hemi`` is None unless it is of one side alone."""

    scan: Scan
    metric: str
    unit: str
    hemi: str | None

    @property
    def acq(self) -> str | None:
        return self.scan.entities.get("acq")

    @property
    def sides(self) -> tuple[str, ...]:
        return (self.hemi,) if self.hemi else HEMISPHERES


@dataclass(frozen=True, eq=False)
class Visit:
    """The inputs of one participant in one session.

    ``reference`` defines the world coordinates of the outputs, and ``space`` is their ``space-``
    label. The reference is None only when ``problems`` says why. ``problems`` holds the messages of
    unusable inputs by the name of the field that they would have filled. With ``borrows_t1w`` the
    reference is another session's. ``flair`` is filled only if it is the reference, and
    ``is_enhanced`` says whether the reference was acquired with a contrast agent.
    """

    id: VisitId
    reference: Scan | None
    space: str
    t1w: tuple[Scan, ...] = ()
    t2w: tuple[Scan, ...] = ()
    dwi: tuple[DiffusionScan, ...] = ()
    dwi_is_preprocessed: bool = False
    dwi_reference: Scan | None = None
    fieldmaps: tuple[Scan, ...] = ()
    mese: tuple[Scan, ...] = ()
    gre: tuple[Scan, ...] = ()
    labels: ImportedLabels | None = None
    hippunfold: ImportedLabels | None = None
    maps: tuple[ImportedMap, ...] = ()
    borrows_t1w: bool = False
    notes: tuple[Note, ...] = ()
    problems: tuple[tuple[str, str], ...] = ()
    flair: tuple[Scan, ...] = ()
    is_enhanced: bool = False
    fine_scans: tuple[Scan, ...] = ()

    @property
    def has_structural_reference(self) -> bool:
        return self.space in STRUCTURAL

    @property
    def has_head_reference(self) -> bool:
        """Whether to localise a brain in it. With imported labels, a T2w is often only a slab."""
        return bool(self.t1w) or not self.labels

    @property
    def subfield_caveat(self) -> str:
        """What every sidecar of subfield labels must say about them; empty if there is nothing."""
        if self.labels is None:
            return LAYERS_CAVEAT if self.fine_scans else SUBFIELD_CAVEAT
        return next((note.text for note in self.notes if note.code == "labels-ca2-in-ca3"), "")

    @property
    def reference_contrast(self) -> str:
        return f"enhanced {self.space}" if self.is_enhanced else self.space

    @property
    def reference_runs(self) -> tuple[Scan, ...]:
        """The reference, and then the runs of its protocol that may be averaged with it."""
        if self.reference is None:
            return ()
        return (
            (self.t1w or self.flair or self.t2w) if self.has_head_reference else (self.reference,)
        )
