"""Ordering labels, and listing them in a message."""

from __future__ import annotations

import re


def natural_key(text: str) -> list[str | int]:
    """A sort key that puts 2 before 10."""
    return [int(part) if i % 2 else part for i, part in enumerate(re.split(r"([0-9]+)", text))]


def listing(items: list[str], most: int = 6) -> str:
    """The first few items, for a message."""
    rest = f" and {len(items) - most} more" if len(items) > most else ""
    return ", ".join(items[:most]) + rest


def session_key(label: str) -> tuple[bool, list[str | int]]:
    """Natural order, except that pre, baseline, test and scan come before other labels."""
    is_first = not label or label.lower().startswith(("pre", "base", "test", "scan"))
    return not is_first, natural_key(label)
