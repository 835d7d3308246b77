"""Options of the tractography stage."""

from __future__ import annotations

from argparse import ArgumentTypeError
from dataclasses import dataclass
from pathlib import Path

from hippo_bids.settings.general import absolute_path
from hippo_bids.settings.option import option, positive_float, positive_int

# DIPY's trackers choose among directions that lie up to 11° apart, so a smaller limit would prevent
# any turn.
_NARROWEST_CONE_DEGREES = 12


def _angle(text: str) -> float:
    if not _NARROWEST_CONE_DEGREES <= positive_float(text) <= 90:
        raise ArgumentTypeError(f"'{text}' is not an angle of {_NARROWEST_CONE_DEGREES}° to 90°")
    return float(text)


def _anisotropy(text: str) -> float:
    if positive_float(text) > 1:
        raise ArgumentTypeError(f"'{text}' is not an FA between 0 and 1")
    return float(text)


@dataclass(frozen=True)
class TractographyOptions:
    """Tractography"""

    tracking_model: str = option(
        "qball", "model of the fibre orientations (default: qball)", choices=("qball", "tensor")
    )
    tracking_algorithm: str = option(
        "probabilistic",
        "tracking algorithm (default: probabilistic)",
        choices=("probabilistic", "deterministic"),
    )
    tracking_shell: float | None = option(
        None,
        "b-value of the shell to track on (default: of the best-sampled shells, the nearest to "
        "3000; to 1000 for the tensor, or 4500 with --ex-vivo)",
        metavar="S/MM2",
        type=positive_float,
    )
    tracking_seeds: int = option(
        8,
        "seeds in each voxel of the corrected series (default: 8)",
        metavar="N",
        type=positive_int,
    )
    tracking_step: float | None = option(
        None, "step length (default: 0.23 acquired voxels)", metavar="MM", type=positive_float
    )
    tracking_angle: float = option(
        30.0, "maximum angle between successive steps (default: 30)", metavar="DEGREES", type=_angle
    )
    tracking_min_length: float | None = option(
        None,
        "minimum streamline length (default: 1.67 acquired voxels)",
        metavar="MM",
        type=positive_float,
    )
    tracking_max_length: float = option(
        100.0, "maximum streamline length (default: 100)", metavar="MM", type=positive_float
    )
    tracking_extent: str | None = option(
        None,
        "keep streamlines inside the labels, or let them cross the fibrous tissue between them "
        "(default: tissue for your own regions, else labels)",
        choices=("labels", "tissue"),
    )
    tracking_min_fa: float = option(
        0.2,
        "lowest FA of the tissue outside the labels that streamlines may cross (default: 0.2)",
        metavar="FA",
        type=_anisotropy,
    )
    connectome_nodes: str | None = option(
        None,
        "split each region into head, body and tail, or keep it whole "
        "(default: whole for your own regions, else split)",
        choices=("split", "whole"),
    )
    connectome_assignment: str = option(
        "ends",
        "whether a streamline connects the regions at its two ends, or all that it passes "
        "through (default: ends)",
        choices=("ends", "traversed"),
    )
    pathways: Path | None = option(
        None,
        "JSON file of further pathways, each with start, waypoint and end regions",
        metavar="FILE",
        type=absolute_path,
    )
    save_streamlines: str = option(
        "all",
        "which streamlines to write in addition to those of the pathways: all, those that connect "
        "two nodes, or none (default: all)",
        choices=("all", "connecting", "none"),
    )
