"""Options of the vessels stage."""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True)
class VesselOptions:
    """Vessels"""
