"""Options of the spaces stage."""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True)
class SpaceOptions:
    """Spaces"""
