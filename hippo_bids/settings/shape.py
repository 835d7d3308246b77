"""Options of the shape stage."""

from __future__ import annotations

from argparse import ArgumentTypeError
from dataclasses import dataclass

from hippo_bids.settings.option import option, positive_float

# Thinner lamellae would fall between the rows of the model's grid.
_SPACING_RANGE_MM = (0.5, 20.0)


def _lamella_spacing(text: str) -> float:
    smallest, largest = _SPACING_RANGE_MM
    if not smallest <= (spacing_mm := positive_float(text)) <= largest:
        raise ArgumentTypeError(f"'{text}' is not between {smallest:g} and {largest:g} mm")
    return spacing_mm


@dataclass(frozen=True)
class ShapeOptions:
    """Shape"""

    lamella_spacing: float = option(
        2.0,
        "thickness of a lamella along the long axis (default: 2)",
        metavar="MM",
        type=_lamella_spacing,
    )
    independent_sessions: bool = option(
        False,
        "fit each session's shape independently, instead of keeping the first session's "
        "medial surface",
    )
