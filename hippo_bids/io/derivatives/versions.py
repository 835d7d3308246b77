"""The versions of our output format, and the migration of earlier ones."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from hippo_bids.core.errors import InputError
from hippo_bids.io.formats.text import parse_number

# 2: notes have a code, and a record says which sentence cites which reference.
FORMAT_VERSION = 2
_PHRASES_OF_FORMAT_1 = {
    "label-cut": ("reaches the edge of the image",),
    "coarse-anatomy": ("so the labels are less accurate",),
    "coarse-tracking": ("too coarse for tracking",),
    "coarse-vessels": ("few micro-vessels show",),
    "echo-times-differ": ("different echo times",),
    "model-underdetermined": ("the prior dominates", "Two shells can hardly tell"),
    "model-biased": (
        *("SANDI assumes no exchange", "SANDI keeps its in vivo diffusivities"),
        *("since no lower shells determine it", "The tensor rests on shells below"),
    ),
    "segmentation-doubtful": ("The segmentation is not trustworthy",),
    "hippocampus-not-found": ("No hippocampus was found",),
    "asymmetry": ("The two hippocampi differ in volume",),
    "label-malformed": ("Its lamellae and unfolded maps may not match",),
    "shape-misfit": ("The shape model fits the label poorly", "flipped or intersecting cells"),
    "coregistration-unverified": ("headers were trusted", "header's position is used"),
    "coregistration-doubtful": ("The images agree only weakly", "That is far for one session"),
    "distortion-uncorrected": ("Susceptibility distortion is not corrected",),
    "much-motion": ("Mean framewise displacement",),
    "labels-one-side": ("The imported labels have only side",),
}


def check_format(version: object, path: Path) -> None:
    """Refuse what a later hippo-bids wrote. ``path`` is the file that states the version."""
    number = parse_number(str(version))
    if number is None or number > FORMAT_VERSION:
        cause = (
            f"its FormatVersion is {version!r:.20}, and this hippo-bids knows formats up to "
            f"{FORMAT_VERSION}"
        )
        raise InputError(path, cause, "Upgrade hippo-bids")


def note_code(stored: Mapping[str, Any]) -> str | None:
    """The code of a stored note.

    Format 1 has none. Its wording is frozen, so the code is inferred from the text. That covers the
    codes on which results and verdicts depend, and the most common others.
    """
    if "code" in stored:
        return stored["code"]
    if stored.get("level") in ("info", "assumed", "skipped"):
        return None
    text, known = str(stored["text"]), _PHRASES_OF_FORMAT_1.items()
    return next((code for code, phrases in known if any(p in text for p in phrases)), None)
