"""Options of the group stage."""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True)
class GroupOptions:
    """Group"""
