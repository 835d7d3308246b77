"""Options of the vessels stage."""

from __future__ import annotations

from argparse import ArgumentTypeError
from dataclasses import dataclass

from hippo_bids.settings.option import option, positive_float


def _vesselness(text: str) -> float:
    if (value := positive_float(text)) >= 1:
        raise ArgumentTypeError(f"'{text}' is not between 0 and 1")
    return value


@dataclass(frozen=True)
class VesselOptions:
    """Vessels"""

    vessel_constants: str = option(
        "adaptive",
        "adaptive sets the filter's constants from the noise level and the voxel size; paper "
        "uses the constants of Buch et al. 2022, which depend on the intensity scale and the "
        "voxel size (default: adaptive)",
        choices=("adaptive", "paper"),
    )
    vesselness_threshold: float | None = option(
        None,
        "Frangi vesselness above which a voxel counts as a micro-vessel (default: 0.3, or 0.0002 "
        "with the paper's constants)",
        metavar="VALUE",
        type=_vesselness,
    )
    phase_sign: str = option(
        "auto",
        "whether the gradient echo's phase rises (positive) or falls (negative) with the field "
        "(default: auto, which infers it from the veins)",
        choices=("auto", "positive", "negative"),
    )
    gre_alignment: str = option(
        "register",
        "register the gradient echo to the reference, or align it by its header (default: "
        "register)",
        choices=("register", "header"),
    )
