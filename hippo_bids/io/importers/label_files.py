"""Choosing among the label images in a tool's folder."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path

from hippo_bids.core.errors import InputError
from hippo_bids.core.text import listing
from hippo_bids.core.visit_id import VisitId
from hippo_bids.io.bids.index import BidsName, names_in

_TEMPLATE_SPACES = ("MNI", "ICBM", "IXI", "OASIS", "NKI", "UNC", "Talairach", "fsaverage", "fsLR")
_OWN_SPACES = ("corobl", "unfold", "ACPC")


def preferred(names: list[BidsName], entity: str, values: Sequence[str | None]) -> list[BidsName]:
    """Those with the first of the values that occurs; all if none does."""
    for value in values:
        if chosen := [name for name in names if name.entities.get(entity) == value]:
            return chosen
    return names


def one_per_side(names: list[BidsName]) -> tuple[Path, ...]:
    sides = [name.entities.get("hemi") for name in names]
    if len(set(sides)) < len(sides) or (None in sides and len(sides) > 1):
        raise InputError(
            names[0].path.parent,
            f"it has several segmentations: {listing([name.path.name for name in names])}",
            "Give a folder with one for both sides, or one for each side",
        )
    return tuple(name.path for name in names)


def native_segmentations(folder: Path) -> list[BidsName]:
    names = [name for name in names_in(folder) if name.suffix == "dseg" and name.is_image]
    foreign = _TEMPLATE_SPACES + _OWN_SPACES
    native = [name for name in names if not name.entities.get("space", "").startswith(foreign)]
    if names and not native:
        cause = f"it is in space-{names[0].entities['space']}, not in that of the raw images"
        raise InputError(names[0].path, cause, "Give labels in the participant's own space")
    return native


def identifiers(visit: VisitId) -> tuple[str, str]:
    """The identifiers that a visit may have in a tool that does not use BIDS."""
    return str(visit), visit.subject + (f"_{visit.session}" if visit.session else "")


def subject_folders(root: Path, visit: VisitId) -> list[Path]:
    folders = [root / visit.folder, *(root / name for name in identifiers(visit))]
    return [*folders, root] if root.name in identifiers(visit) else folders


def side_in_name(path: Path) -> str | None:
    hemi = BidsName.parse(path).entities.get("hemi")
    if hemi not in (None, "L", "R"):
        raise InputError(path, f"hemi-{hemi} is not a side", "Write hemi-L or hemi-R")
    return hemi
