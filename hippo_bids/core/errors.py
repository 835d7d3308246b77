"""Errors that are shown to the user as one message, without a traceback."""

from __future__ import annotations

from pathlib import Path


class HippoBidsError(Exception):
    """An error that the user can correct, shown as one message without a traceback."""


class InputError(HippoBidsError):
    """An input cannot be used.

    Parameters
    ----------
    source
        The file or option concerned.
    cause
        What is wrong with it.
    remedy
        What the user can do about it.
    """

    def __init__(self, source: Path | str, cause: str, remedy: str) -> None:
        super().__init__(source, cause, remedy)
        self.source, self.cause, self.remedy = source, cause, remedy

    def __str__(self) -> str:
        return f"{self.source}: {self.cause.rstrip('.')}. {self.remedy.rstrip('.')}."
