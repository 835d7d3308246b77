"""The versions of our output format, and bringing what an earlier one stored up to date."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from hippo_bids.core.errors import InputError
from hippo_bids.io.formats.text import parse_number

# 2: notes have a code, and a record says which sentence cites which reference.
FORMAT_VERSION = 2
_CUT_IN_FORMAT_1 = "reaches the edge of the image"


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

    Format 1 has none. Its wording is frozen, and tells the one code on which results depend.
    """
    if "code" in stored:
        return stored["code"]
    return "label-cut" if _CUT_IN_FORMAT_1 in str(stored["text"]) else None
