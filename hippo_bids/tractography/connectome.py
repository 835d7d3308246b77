"""Counting streamlines between nodes as they are made, and the measures of the matrix."""

from __future__ import annotations

import math

import numpy as np

from hippo_bids.core.image import Array
from hippo_bids.core.maps import RegionValue
from hippo_bids.core.regions import WHOLE
from hippo_bids.tractography.nodes import Nodes
from hippo_bids.tractography.streamlines import Streamlines, labels_at


class Connectome:
    """Running totals of the streamlines whose two end voxels lie in different nodes.

    ``counts`` is symmetric with a zero diagonal. In ``length_normalised`` a streamline weighs one
    over its length in mm, which offsets the extra seeds that a long bundle holds.
    """

    def __init__(self, nodes: Nodes) -> None:
        self.nodes = nodes
        self.counts = np.zeros((len(nodes.names),) * 2, dtype=np.int64)
        self.length_normalised = np.zeros(self.counts.shape)
        self.ends_in_piece = np.zeros(len(nodes.pieces), dtype=np.int64)

    def add(self, streamlines: Streamlines) -> Array:
        """Count a batch; the result marks the streamlines that join two nodes."""
        ends_mm = streamlines.points[np.concatenate([streamlines.first, streamlines.last])]
        pieces = labels_at(self.nodes.piece_image, ends_mm).reshape(2, -1) - 1
        ends = self.nodes.node_of_piece[pieces]
        joins = (pieces >= 0).all(axis=0) & (ends[0] != ends[1])
        weights = 1 / streamlines.lengths()[joins]
        low, high = np.sort(ends[:, joins], axis=0)
        for cells in ((low, high), (high, low)):
            np.add.at(self.counts, cells, 1)
            np.add.at(self.length_normalised, cells, weights)
        np.add.at(self.ends_in_piece, pieces[:, joins], 1)
        return joins


def _members(nodes: Nodes, *groupings: list[str]) -> dict[str, Array]:
    """The pieces of the whole hippocampus, and of each name; a grouping names every piece."""
    members = {WHOLE: np.array([piece.is_hippocampal for piece in nodes.pieces])}
    for names in groupings:
        for name in names:
            members.setdefault(name, np.array(names) == name)
    return members


def regional_values(
    connectome: Connectome, measured: Array, hemi: str, acq: str | None = None
) -> list[RegionValue]:
    """Node strength and the anterior–posterior gradient; ``measured`` marks voxels with data.

    Strength is a node's row sum, and for a larger region the sum over its nodes. The gradient is
    (head − tail) / (head + tail) of strength per voxel, so that the head's size does not set it.
    A missing piece costs every node connections, so no coverage exceeds that of the whole.
    """
    nodes, ends = connectome.nodes, connectome.ends_in_piece
    voxels, covered = nodes.piece_voxel_counts(), nodes.piece_voxel_counts(measured)
    whole_coverage = nodes.coverage(measured)

    def row(region: str, members: Array, metric: str, value: float) -> RegionValue:
        size = int(covered[members].sum())
        coverage = min(size / voxels[members].sum(), whole_coverage)
        value = value if size else math.nan
        return RegionValue(hemi, region, metric, "1", value, acq, n=size, coverage=float(coverage))

    node_names = [nodes.names[piece.node] for piece in nodes.pieces]
    regions = _members(nodes, node_names, [piece.region for piece in nodes.pieces])
    rows = [
        row(region, members, "node_strength", float(ends[members].sum()))
        for region, members in regions.items()
        if voxels[members].any()
    ]
    parts = np.array([str(piece.part) for piece in nodes.pieces])
    for structure, members in _members(nodes, [p.structure for p in nodes.pieces]).items():
        poles = [members & (parts == part) for part in ("head", "tail")]
        if all(covered[pole].any() for pole in poles):
            head, tail = (ends[pole].sum() / covered[pole].sum() for pole in poles)
            gradient = float((head - tail) / (head + tail)) if head + tail else math.nan
            rows.append(row(structure, members, "connectivity_ap_gradient", gradient))
    return rows
