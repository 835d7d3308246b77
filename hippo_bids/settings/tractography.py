"""Options of the tractography stage."""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True)
class TractographyOptions:
    """Tractography"""
