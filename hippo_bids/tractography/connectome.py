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
    """A connectivity matrix that is accumulated from batches of streamlines.

    Parameters
    ----------
    nodes
        The regions, on the tracking grid.
    traversed
        If true, a streamline connects every pair of nodes that it passes through. Otherwise it
        connects the nodes at its two end points.

    Attributes
    ----------
    counts
        The streamline counts (nodes, nodes), symmetric and with a zero diagonal.
    length_normalised
        The same with each streamline weighted by 1 / length, in 1/mm. This offsets the greater
        number of seeds in a long bundle.
    joining_count
        The number of streamlines that connect different nodes.

    References
    ----------
    Beaujoin et al. 2018, Brain Structure and Function.
    """

    def __init__(self, nodes: Nodes, traversed: bool = False) -> None:
        self.nodes, self.traversed = nodes, traversed
        self.counts = np.zeros((len(nodes.names),) * 2, dtype=np.int64)
        self.length_normalised = np.zeros(self.counts.shape)
        self.joining_count = 0
        self._piece_strength = np.zeros(len(nodes.pieces))

    def _visited_pieces(self, streamlines: Streamlines) -> Array:
        """Boolean, (streamlines, pieces)."""
        if self.traversed:
            owners, points_mm = streamlines.owners, streamlines.points
        else:
            owners = np.tile(np.arange(len(streamlines)), 2)
            points_mm = streamlines.points[np.concatenate([streamlines.first, streamlines.last])]
        visited = np.zeros((len(streamlines), len(self.nodes.pieces) + 1), dtype=bool)
        visited[owners, labels_at(self.nodes.piece_image, points_mm)] = True
        return visited[:, 1:]

    def add(self, streamlines: Streamlines) -> Array:
        """Add a batch of streamlines to the matrices.

        Parameters
        ----------
        streamlines
            Streamlines in world coordinates, in mm.

        Returns
        -------
        Array
            A Boolean array (streamlines,) that marks those that connect different nodes.
        """
        node_of_piece, apart = self.nodes.node_of_piece, ~np.eye(len(self.counts), dtype=bool)
        pieces = self._visited_pieces(streamlines)
        pieces_per_node = pieces @ np.eye(len(self.counts))[node_of_piece]
        joins = np.count_nonzero(pieces_per_node, axis=1) > 1
        pieces, pieces_per_node = pieces[joins], pieces_per_node[joins]
        visited = np.minimum(pieces_per_node, 1)

        self.joining_count += len(visited)
        self.counts += (visited.T @ visited).astype(np.int64) * apart
        weighted = np.triu(visited.T / streamlines.lengths()[joins] @ visited, 1)
        self.length_normalised += weighted + weighted.T
        # What a streamline adds to a node's row is shared among the pieces of it that it visits.
        partners = visited.sum(axis=1, keepdims=True) - 1
        shares = partners / np.maximum(pieces_per_node, 1)
        self._piece_strength += (pieces * shares[:, node_of_piece]).sum(axis=0)
        return joins

    def strength(self, pieces: Array) -> float:
        """Sum the connections of a set of pieces. For a whole node, this is its row sum.

        Parameters
        ----------
        pieces
            A Boolean mask (pieces,) or indices into ``nodes.pieces``.

        Returns
        -------
        float
            The node strength, as a number of streamlines.
        """
        return round(float(self._piece_strength[pieces].sum()), 6)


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
    (head − tail) / (head + tail) of strength per voxel, so that it does not depend on the size of
    the head. Missing data anywhere lower every node's count, so each coverage is capped at that of
    all nodes together.
    """
    nodes = connectome.nodes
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
        row(region, members, "node_strength", connectome.strength(members))
        for region, members in regions.items()
        if voxels[members].any()
    ]
    parts = np.array([str(piece.part) for piece in nodes.pieces])
    for structure, members in _members(nodes, [p.structure for p in nodes.pieces]).items():
        poles = [members & (parts == part) for part in ("head", "tail")]
        if all(covered[pole].any() for pole in poles):
            head, tail = (connectome.strength(pole) / covered[pole].sum() for pole in poles)
            gradient = float((head - tail) / (head + tail)) if head + tail else math.nan
            rows.append(row(structure, members, "connectivity_ap_gradient", gradient))
    return rows
