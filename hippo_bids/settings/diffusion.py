"""Options of the diffusion stage."""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True)
class DiffusionOptions:
    """Diffusion"""
