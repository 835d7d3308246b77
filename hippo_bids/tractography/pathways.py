"""Named pathways: the segments of streamlines that pass given regions in order."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from hippo_bids.core.errors import HippoBidsError
from hippo_bids.core.image import Array
from hippo_bids.tractography.nodes import Nodes, Piece
from hippo_bids.tractography.streamlines import Streamlines, labels_at


class PathwayUnavailableError(HippoBidsError):
    """The labels lack a region that the pathway needs; the message names it."""


@dataclass(frozen=True)
class Pathway:
    """The definition of a pathway by the regions that it passes through.

    A list of region names stands for their union. Case and punctuation are ignored. ``CA1`` means
    all of CA1, and ``CA1_body`` only its body.

    Attributes
    ----------
    label
        The short name, for file names and metrics.
    title
        The name shown in the report.
    start
        The regions in which the pathway starts.
    end
        The regions in which it ends.
    waypoints
        The lists of regions that it must pass through, in order.
    exclude
        The regions that it must avoid.
    """

    label: str
    title: str
    start: Sequence[str]
    end: Sequence[str]
    waypoints: Sequence[Sequence[str]] = ()
    exclude: Sequence[str] = ()


def _comparable(name: str) -> str:
    return "".join(filter(str.isalnum, name.casefold()))


def _matches_name(piece: Piece, names: Sequence[str]) -> bool:
    own = [piece.region, piece.structure]
    if piece.part:
        own += [piece.part, piece.structure + piece.part]
    return not set(map(_comparable, own)).isdisjoint(map(_comparable, names))


class PathwayFilter:
    """Selects the streamlines of one pathway.

    Parameters
    ----------
    pathway
        The definition of the pathway.
    nodes
        The nodes among which its regions are looked up.
    min_length_mm
        Shorter segments are dropped. Most of them only graze the border between two regions.

    Attributes
    ----------
    regions
        The names of the nodes matched by the start, by each waypoint and by the end.
    excluded
        The names of the nodes matched by the exclusions.

    Raises
    ------
    PathwayUnavailableError
        If a required region is missing, or the start and the end overlap.
    """

    def __init__(self, pathway: Pathway, nodes: Nodes, min_length_mm: float = 0.0) -> None:
        self.pathway, self._nodes, self._min_length_mm = pathway, nodes, min_length_mm
        stops = [pathway.start, *pathway.waypoints, pathway.end]
        self._stops = [self._lookup(names) for names in stops]
        self._barred = self._lookup(pathway.exclude)
        missing = [names[0] for names, s in zip(stops, self._stops, strict=True) if not s.any()]
        if missing:
            raise PathwayUnavailableError(f"the labels lack {', '.join(missing)}")
        if (self._stops[0] & self._stops[-1]).any():
            raise PathwayUnavailableError("the labels do not distinguish its start from its end")
        self.regions = [self._region_names(stop) for stop in self._stops]
        self.excluded = self._region_names(self._barred)

    def _lookup(self, names: Sequence[str]) -> Array:
        """For each value of the piece image, whether it belongs to one of the named regions."""
        named = np.array([_matches_name(piece, names) for piece in self._nodes.pieces])
        return np.concatenate([[False], named & (self._nodes.piece_voxel_counts() > 0)])

    def _region_names(self, lookup: Array) -> list[str]:
        nodes = np.unique(self._nodes.node_of_piece[lookup[1:]])
        return [self._nodes.names[node] for node in nodes]

    def select(self, streamlines: Streamlines, pieces: Array | None = None) -> Streamlines:
        """Extract the segments that run from the start to the end of the pathway.

        Streamlines do not stop at synapses, so they need only pass through the regions.

        Parameters
        ----------
        streamlines
            Streamlines in world coordinates, in mm.
        pieces
            The value (points,) of ``nodes.piece_image`` at every point, if it is already known.

        Returns
        -------
        Streamlines
            At most one segment per streamline, ordered from start to end.
        """
        if pieces is None:
            pieces = labels_at(self._nodes.piece_image, streamlines.points)
        owners = streamlines.owners
        forward = self._passages(pieces, owners)
        backward = len(pieces) - 1 - self._passages(pieces[::-1], owners[::-1])
        first, last = np.concatenate([forward, backward], axis=1)
        _, once = np.unique(owners[first], return_index=True)
        found = streamlines.stretches(first[once], last[once])
        return found.subset(found.lengths() >= self._min_length_mm)

    def _passages(self, pieces: Array, owners: Array) -> Array:
        """The first and last point (2, n) of every passage in the order of the points."""
        entries, exits = _runs(self._stops[0][pieces], owners)
        position = exits
        for stop in self._stops[1:]:
            hits = np.flatnonzero(stop[pieces])
            following = np.searchsorted(hits, position, side="right")
            found = following < len(hits)
            entries, position = entries[found], hits[following[found]]
        _, end_exits = _runs(self._stops[-1][pieces], owners)
        last = end_exits[np.searchsorted(end_exits, position)]
        barred = np.flatnonzero(self._barred[pieces])
        clear = np.searchsorted(barred, entries) == np.searchsorted(barred, last, side="right")
        return np.stack([entries, last])[:, clear & (owners[entries] == owners[last])]


def _runs(inside: Array, owners: Array) -> tuple[Array, Array]:
    """The first and the last point of each contiguous run of points inside a region."""
    points = np.flatnonzero(inside)
    breaks = (np.diff(points) > 1) | (np.diff(owners[points]) != 0)
    edge = np.ones(min(len(points), 1), dtype=bool)
    return points[np.concatenate([edge, breaks])], points[np.concatenate([breaks, edge])]
