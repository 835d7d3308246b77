"""What a step has to tell the user."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal

Level = Literal["info", "assumed", "skipped", "warning", "flag", "error"]
# By this phrase in a note, the group level knows the volumes that are too small.
CUT_BY_THE_IMAGE = "reaches the edge of the image"


@dataclass(frozen=True)
class Note:
    """One plain-text sentence or two for the log and the report.

    ``info`` says what was done, ``assumed`` what was taken for granted or repaired in the
    inputs, ``skipped`` what was left out and why, and ``warning`` what may be biased. A ``flag``
    marks results as untrustworthy, so that the group level leaves them out. An ``error`` means
    that something which should have been computed was not, and sets the exit status.
    """

    level: Level
    text: str
    hemi: str | None = None
