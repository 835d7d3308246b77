"""Which participant and session a result belongs to."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path


@dataclass(frozen=True)
class VisitId:
    """One session of one participant.

    Attributes
    ----------
    subject
        The participant's label, without ``sub-``.
    session
        The session's label without ``ses-``, or None if the dataset has no sessions.
    """

    subject: str
    session: str | None = None

    @property
    def folder(self) -> Path:
        """The relative path ``sub-X`` or ``sub-X/ses-Y``."""
        return Path(*str(self).split("_"))

    def __str__(self) -> str:
        return f"sub-{self.subject}" + (f"_ses-{self.session}" if self.session else "")
