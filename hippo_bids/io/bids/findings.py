"""Collecting every problem of a visit instead of stopping at the first."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

from hippo_bids.core.errors import InputError
from hippo_bids.core.notes import Code, Level, Note


@dataclass
class Findings:
    """Collects the entries of ``Visit.notes`` and ``Visit.problems``."""

    notes: list[Note] = field(default_factory=list)
    problems: list[tuple[str, str]] = field(default_factory=list)

    def note(self, level: Level, text: str, code: Code | None = None) -> None:
        self.notes.append(Note(level, text, code=code))

    def refuse(self, visit_field: str, error: InputError) -> None:
        self.problems.append((visit_field, str(error)))

    def has_problem(self, *visit_fields: str) -> bool:
        return any(name in visit_fields for name, _ in self.problems)

    def downgrade_problems(self, visit_field: str, level: Level, consequence: str) -> None:
        """Turn the problems of one input into notes, so that they do not stop any stage."""
        for name, message in self.problems:
            if name == visit_field:
                self.note(level, f"{message} {consequence}", code="input-unusable")
        self.problems = [problem for problem in self.problems if problem[0] != visit_field]

    @contextmanager
    def reading(self, visit_field: str) -> Iterator[None]:
        """Record an InputError of the block as a problem of this field, and continue."""
        try:
            yield
        except InputError as error:
            self.refuse(visit_field, error)
