"""Values and labels at the vertices of a surface, and the flat layout that shows them."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

from hippo_bids.core.image import Array
from hippo_bids.core.notes import Note


@dataclass(frozen=True, eq=False)
class VertexMap:
    """A metric on a surface.

    Attributes
    ----------
    metric
        Its name, such as ``sheet_thickness``.
    unit
        Its unit, or "1" for none.
    values
        One value per vertex, shape (vertices,); NaN where it is not known.
    acq
        The label of the acquisition, or None if it needs none.
    """

    metric: str
    unit: str
    values: Array
    acq: str | None = None


@dataclass(frozen=True, eq=False)
class VertexLabels:
    """One key of ``names`` per vertex, or 0 for none."""

    values: Array
    names: Mapping[int, str]


@dataclass(frozen=True, eq=False)
class FlatSurface:
    """A flat mesh. ``points`` (n, 2) run anterior to posterior, then between ``across`` edges."""

    points: Array
    triangles: Array
    across: tuple[str, str] = ("medial", "lateral")


@dataclass(frozen=True, eq=False)
class HippUnfoldSurface:
    """``unfolded_points`` and ``subfields`` are None if HippUnfold's folder lacks them."""

    space: str
    points: Array
    triangles: Array
    maps: list[VertexMap]
    subfields: VertexLabels | None
    unfolded_points: Array | None
    sources: list[Path]
    notes: list[Note]
