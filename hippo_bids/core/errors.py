"""Errors that are shown to the user as one message, without a traceback."""

from __future__ import annotations

from pathlib import Path


class HippoBidsError(Exception):
    """A fault that the user can understand and mend."""


class InputError(HippoBidsError):
    """Unusable input: which file, why, and what to do about it."""

    def __init__(self, source: Path | str, cause: str, remedy: str) -> None:
        super().__init__(source, cause, remedy)
        self.source, self.cause, self.remedy = source, cause, remedy

    def __str__(self) -> str:
        return f"{self.source}: {self.cause.rstrip('.')}. {self.remedy.rstrip('.')}."
