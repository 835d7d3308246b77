"""Which participant and session a result belongs to."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path


@dataclass(frozen=True)
class VisitId:
    """Labels without their ``sub-`` and ``ses-``."""

    subject: str
    session: str | None = None

    @property
    def folder(self) -> Path:
        return Path(*str(self).split("_"))

    def __str__(self) -> str:
        return f"sub-{self.subject}" + (f"_ses-{self.session}" if self.session else "")
