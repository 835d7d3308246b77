"""Many streamlines in two arrays, so that whole batches are handled without a loop."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from hippo_bids.core.image import Array, Image


@dataclass(frozen=True, eq=False)
class Streamlines:
    """A batch of streamlines, stored in two arrays.

    Attributes
    ----------
    points
        The points (n, 3) of all streamlines, one streamline after another. `track` gives them in
        world mm.
    counts
        The number of points (streamlines,) in each.
    """

    points: Array
    counts: Array

    @classmethod
    def from_list(cls, lines: Sequence[Array]) -> Streamlines:
        """Build a batch from separate arrays.

        Parameters
        ----------
        lines
            One array (points, 3) per streamline.

        Returns
        -------
        Streamlines
            The batch.
        """
        points = np.concatenate(lines) if len(lines) else np.empty((0, 3))
        return cls(points, np.array([len(line) for line in lines], dtype=np.intp))

    def __len__(self) -> int:
        return len(self.counts)

    def to_list(self) -> list[Array]:
        """One array (points, 3) per streamline, as DIPY and nibabel expect."""
        return np.split(self.points, self.first[1:]) if len(self) else []

    @property
    def first(self) -> Array:
        """The index in ``points`` of each streamline's first point."""
        return np.cumsum(self.counts) - self.counts

    @property
    def last(self) -> Array:
        """The index in ``points`` of each streamline's last point."""
        return np.cumsum(self.counts) - 1

    @property
    def owners(self) -> Array:
        """The number of the streamline that each point belongs to."""
        return np.repeat(np.arange(len(self)), self.counts)

    def lengths(self) -> Array:
        """The length of each polyline, in the units of ``points``."""
        steps = np.diff(self.points, axis=0, prepend=self.points[:1])
        travelled = np.cumsum(np.sqrt(np.einsum("ij,ij->i", steps, steps)), dtype=float)
        return travelled[self.last] - travelled[self.first]

    def stretches(self, first: Array, last: Array) -> Streamlines:
        """Cut out segments as new streamlines.

        Parameters
        ----------
        first
            The index (k,) in ``points`` at which each segment starts.
        last
            The index (k,) at which it ends, inclusive. If it is lower, the segment is reversed.

        Returns
        -------
        Streamlines
            The k segments.
        """
        counts = np.abs(last - first) + 1
        along = np.arange(counts.sum()) - np.repeat(np.cumsum(counts) - counts, counts)
        indices = np.repeat(first, counts) + along * np.repeat(np.sign(last - first), counts)
        return Streamlines(self.points.take(indices, axis=0), counts)

    def subset(self, chosen: Array) -> Streamlines:
        """Select whole streamlines.

        Parameters
        ----------
        chosen
            A Boolean mask (streamlines,) or indices.

        Returns
        -------
        Streamlines
            The selected streamlines.
        """
        return self.stretches(self.first[chosen], self.last[chosen])

    def sample(self, count: int) -> Streamlines:
        """Select streamlines evenly through the batch.

        Parameters
        ----------
        count
            The largest number to select.

        Returns
        -------
        Streamlines
            The selected streamlines.
        """
        chosen = np.linspace(0, len(self), min(count, len(self)), endpoint=False).astype(int)
        return self.subset(chosen)


def labels_at(labels: Image, points_mm: Array) -> Array:
    """The label of the voxel that holds each point, 0 outside the image."""
    indices = np.rint(labels.grid.to_voxel(points_mm)).astype(np.intp) + 1
    padded = np.pad(labels.data, 1)
    return padded.ravel()[np.ravel_multi_index(tuple(indices.T), padded.shape, mode="clip")]
