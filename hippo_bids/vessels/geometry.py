"""Centrelines, their length, and the distance to the nearest vessel."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import ndimage, sparse
from scipy.sparse import csgraph

from hippo_bids.core.image import Array

_FORWARD_STEPS = np.indices((3, 3, 3)).reshape(3, -1).T[14:] - 1


@dataclass(frozen=True, eq=False)
class Centrelines:
    """Straight segments from ``starts`` to ``ends``, both (n, 3) in voxel indices.

    ``pieces`` gives the segment of each voxel of the mask, in the order of ``np.nonzero``.
    """

    starts: Array
    ends: Array
    pieces: Array


def _neighbour_pairs(mask: Array, voxels: Array) -> tuple[Array, Array]:
    numbers = np.full(np.array(mask.shape) + 2, -1, np.int32)
    numbers[tuple(voxels.T + 1)] = np.arange(len(voxels))
    neighbours = numbers[tuple(np.moveaxis(voxels[:, None] + 1 + _FORWARD_STEPS, -1, 0))]
    return np.nonzero(neighbours >= 0)[0], neighbours[neighbours >= 0]


def _argmin_by_group(groups: Array, values: Array) -> Array:
    order = np.lexsort((values, groups))
    return order[np.unique(groups[order], return_index=True)[1]]


def trace_centrelines(mask: Array, voxel_mm: Array) -> Centrelines:
    """Divide each vessel into sections by geodesic distance from one end, and join their centroids.

    Unlike morphological thinning, this gives no staircase and no spurs, and it keeps vessels that
    are an even number of voxels wide.
    """
    voxels = np.argwhere(mask)
    if not len(voxels):
        return Centrelines(np.empty((0, 3)), np.empty((0, 3)), np.empty(0, int))
    first, second = _neighbour_pairs(mask, voxels)
    steps_mm = np.linalg.norm((voxels[first] - voxels[second]) * voxel_mm, axis=1)

    def graph(kept: Array) -> sparse.csr_matrix:
        return sparse.csr_matrix((steps_mm[kept], (first[kept], second[kept])), (len(voxels),) * 2)

    whole = graph(steps_mm > 0)
    vessels = csgraph.connected_components(whole, directed=False)[1]
    distance_mm = np.zeros(len(voxels))
    for _ in range(2):
        roots = _argmin_by_group(vessels, -distance_mm)
        distance_mm, previous, _ = csgraph.dijkstra(
            whole, directed=False, indices=roots, min_only=True, return_predecessors=True
        )
    slabs = np.floor(distance_mm / (1.01 * max(1.0, voxel_mm.max())))
    pieces = csgraph.connected_components(graph(slabs[first] == slabs[second]), directed=False)[1]
    sums = np.transpose([np.bincount(pieces, coordinate) for coordinate in voxels.T])
    centres = sums / np.bincount(pieces)[:, None]
    entries = _argmin_by_group(pieces, distance_mm)
    parents = pieces[np.where(previous[entries] >= 0, previous[entries], entries)]
    return Centrelines(centres[parents], centres, pieces)


def length_density(mask: Array, voxel_mm: Array) -> Array:
    """Centreline length per volume in mm/mm³, spread evenly over the voxels of each section."""
    lines = trace_centrelines(mask, voxel_mm)
    lengths_mm = np.linalg.norm((lines.ends - lines.starts) * voxel_mm, axis=1)
    density = np.zeros(mask.shape, np.float32)
    density[mask] = (lengths_mm / np.bincount(lines.pieces))[lines.pieces] / voxel_mm.prod()
    return density


def distance_to_vessels_mm(mask: Array, voxel_mm: Array) -> Array:
    """The distance from each voxel to the nearest vessel voxel; NaN if there is no vessel."""
    if not mask.any():
        return np.full(mask.shape, np.nan, np.float32)
    return ndimage.distance_transform_edt(~mask, sampling=voxel_mm).astype(np.float32)
