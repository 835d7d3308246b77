"""Lamellae: slabs across the long axis, numbered from 1 at its anterior end."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from hippo_bids.core.image import Array, Image, voxel_centres_mm
from hippo_bids.imaging.mesh import TINY, arc_length, dot
from hippo_bids.shape.model import ShapeModel
from hippo_bids.shape.rectangle import AXIS_COLUMN, ROWS

_LEAST_COVERAGE = 0.5


@dataclass(frozen=True, eq=False)
class Lamellae:
    """``edges_mm`` are the borders along the long axis. The last lamella takes the remainder."""

    edges_mm: Array

    @classmethod
    def of(cls, model: ShapeModel, spacing_mm: float) -> Lamellae:
        length_mm = arc_length(model.medial[:, AXIS_COLUMN])[-1]
        count = max(1, round(length_mm / spacing_mm))
        return cls(np.append(np.arange(count) * spacing_mm, length_mm))

    @property
    def middles_mm(self) -> Array:
        return (self.edges_mm[:-1] + self.edges_mm[1:]) / 2

    @property
    def middles_u(self) -> Array:
        return self.middles_mm / self.edges_mm[-1]

    def at(self, u: Array) -> Array:
        """The lamella's number at fractions ``u`` of the long axis."""
        return 1 + np.searchsorted(self.edges_mm[1:-1], u * self.edges_mm[-1], side="right")

    def means(self, values: Array, weights: Array | float = 1.0) -> Array:
        """The mean of grid values (rows, ...) in each lamella; NaN if under half is known."""
        row_edges = (np.arange(ROWS + 1) - 0.5) * self.edges_mm[-1] / (ROWS - 1)
        overlaps = np.diff(row_edges.clip(self.edges_mm[:-1, None], self.edges_mm[1:, None]))
        weights = np.broadcast_to(weights, values.shape)
        total, known, everything = (
            overlaps @ grid.reshape(ROWS, -1).sum(axis=1)
            for grid in (weights * np.nan_to_num(values), weights * np.isfinite(values), weights)
        )
        return np.where(known >= _LEAST_COVERAGE * everything, total / (known + TINY), np.nan)


def long_axis_coordinate(model: ShapeModel, points_mm: Array) -> Array:
    """u, from 0 to 1, at world points inside the hippocampus: that of the nearest spoke."""
    spokes = model.to_world(model.along_spokes(np.linspace(-1, 1, 17)))
    index = KDTree(spokes.reshape(-1, 3), 64, balanced_tree=False).query(points_mm)[1]
    nearest = np.unravel_index(index, spokes.shape[:3])
    next_row = np.gradient(spokes, axis=1)[nearest]
    between = dot(points_mm - spokes[nearest], next_row) / (dot(next_row, next_row) + TINY)
    return np.clip((nearest[1] + between.clip(-0.5, 0.5)) / (ROWS - 1), 0, 1)


def label_lamellae(model: ShapeModel, lamellae: Lamellae, mask: Image) -> Image:
    """The lamella's number in every voxel of the mask."""
    labels = np.zeros(mask.data.shape, np.int16)
    u = long_axis_coordinate(model, voxel_centres_mm(mask))
    labels[np.nonzero(mask.data)] = lamellae.at(u)
    return mask.with_data(labels)
