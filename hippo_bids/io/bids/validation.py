"""Which files of a participant are inputs, and which are misnamed."""

from __future__ import annotations

import re
from fnmatch import fnmatchcase
from pathlib import Path

from hippo_bids.io.bids.encoding import DERIVED_MAPS, GRADIENT_EXTENSIONS
from hippo_bids.io.bids.index import IMAGE_EXTENSIONS, BidsName
from hippo_bids.io.formats.text import read_text

_FIELDS = {
    "anat": {"T1w": "t1w", "UNIT1": "t1w", "T2w": "t2w", "FLAIR": "flair", "MESE": "mese"}
    | dict.fromkeys(["MEGRE", "T2starw"], "gre"),
    "dwi": {"dwi": "dwi"},
    "fmap": dict.fromkeys(
        [
            "epi",
            "phasediff",
            "phase1",
            "phase2",
            "fieldmap",
            "magnitude",
            "magnitude1",
            "magnitude2",
        ],
        "fieldmaps",
    ),
}


def field_of(path: Path) -> str | None:
    """The field of a visit that this image belongs in, by its folder and suffix."""
    name = BidsName.parse(path)
    is_readable = name.is_image and "sub" in name.entities and all(name.entities.values())
    return _FIELDS.get(path.parent.name, {}).get(name.suffix) if is_readable else None


def intended_field(path: Path) -> str | None:
    """The field that a misnamed image, sidecar or gradient file was probably meant for."""
    if not re.search(r"\.(nii|json|bvals?|bvecs?|bdelta|bshape)\b", path.name, re.IGNORECASE):
        return None
    words = re.split(r"[_.\s]", path.name.casefold())
    if set(words) & {*DERIVED_MAPS, "sbref"}:
        return None
    for suffixes in _FIELDS.values():
        for suffix, field in suffixes.items():
            if suffix.casefold() in words and path.parent.name not in ("func", "perf", "pet"):
                return field
    return None


def is_valid_name(relative: Path) -> bool:
    """Whether the BIDS schema allows this path. A b-tensor shape file counts as a bval."""
    from bids_validator import BIDSValidator

    if relative.suffix in (".bdelta", ".bshape"):
        relative = relative.with_suffix(".bval")
    return bool(BIDSValidator.is_bids(f"/{relative.as_posix()}"))


def read_bidsignore(root: Path) -> list[str]:
    path = root / ".bidsignore"
    if not path.is_file() or not path.stat().st_size:
        return []
    lines = (line.strip() for line in read_text(path).split("\n"))
    return [line for line in lines if line and not line.startswith("#")]


def is_ignored(relative: Path, patterns: list[str]) -> bool:
    """Whether .bidsignore covers a file or one of its folders. The last matching line decides."""
    ignored = False
    for line in patterns:
        pattern = line.removeprefix("!").strip("/").removeprefix("**/")
        for path in (relative, *relative.parents[:-1]):
            if fnmatchcase(path.name, pattern) or fnmatchcase(path.as_posix(), pattern):
                ignored = not line.startswith("!")
    return ignored


def is_companion(path: Path) -> bool:
    """Whether this is the sidecar or a gradient file of an image of the same name."""
    name = BidsName.parse(path)
    stem = path.name.removesuffix(name.extension)
    return name.extension in (".json", *GRADIENT_EXTENSIONS) and any(
        path.with_name(stem + extension).exists() for extension in IMAGE_EXTENSIONS
    )
