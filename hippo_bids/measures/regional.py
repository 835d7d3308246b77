"""Means of maps over regions, without resampling either."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from hippo_bids.core.image import Array, Grid, transform_points
from hippo_bids.core.maps import RegionValue, ScalarMap
from hippo_bids.core.regions import Segmentation

_POINTS_PER_MAP_VOXEL_EDGE = 2


@dataclass(frozen=True, eq=False)
class _Overlap:
    """The map voxels (flat indices) that a region touches, and how much of each it fills."""

    voxels: Array
    shares: Array
    region_size_voxels: float


def _overlaps(segmentation: Segmentation, grid: Grid) -> dict[str, _Overlap]:
    """Count sub-voxel points of each region in the voxels of ``grid``."""
    labels_to_map = np.linalg.inv(grid.affine) @ segmentation.mask.affine
    edge_lengths = np.abs(labels_to_map[:3, :3]).max(axis=0)
    divisions = np.maximum(1, np.ceil(edge_lengths * _POINTS_PER_MAP_VOXEL_EDGE - 1e-3)).astype(int)
    offsets = (np.indices(divisions).reshape(3, -1).T + 0.5) / divisions - 0.5
    share = abs(np.linalg.det(labels_to_map)) / len(offsets)

    labelled = np.nonzero(segmentation.extent.data)
    centres = transform_points(labels_to_map, np.transpose(labelled))
    hits = np.empty((len(offsets), len(centres)), dtype=np.int64)
    for row, offset in enumerate(offsets @ labels_to_map[:3, :3].T):
        # Points that fall on a voxel face go the same way whatever the affines' rounding.
        indices = np.floor(centres + offset + 0.5 + 1e-3).astype(int)
        inside = np.all((indices >= 0) & (indices < grid.shape), axis=1)
        hits[row] = np.where(inside, np.ravel_multi_index(indices.T, grid.shape, mode="clip"), -1)

    overlaps = {}
    for name, region in segmentation.regions().items():
        points = hits[:, region[labelled]]
        counts = np.bincount(points[points >= 0])
        voxels = np.flatnonzero(counts)
        overlaps[name] = _Overlap(voxels, counts[voxels] * share, points.size * share)
    return overlaps


def _summarise(scalar_map: ScalarMap, region: str, values: Array, overlap: _Overlap) -> RegionValue:
    known = np.isfinite(values)
    values, shares = values[known].astype(float), overlap.shares[known]
    mean = sd = math.nan
    if known.any():
        mean = float(np.average(values, weights=shares))
        sd = math.sqrt(np.average((values - mean) ** 2, weights=shares))
    return RegionValue(
        scalar_map.hemi,
        region,
        scalar_map.metric,
        scalar_map.unit,
        mean,
        scalar_map.acq,
        sd,
        n=max(round(float(shares.sum())), int(known.any())),
        coverage=round(float(shares.sum() / overlap.region_size_voxels), 6),
    )


def summarise_maps(maps: Iterable[ScalarMap], segmentation: Segmentation) -> list[RegionValue]:
    """A row for each region and each map of the segmentation's side.

    A voxel counts by the share of it that lies in the region. NaN voxels, and whatever lies
    outside the map, lower ``coverage`` and never enter the mean.
    """
    overlaps_by_grid: dict[tuple[object, ...], dict[str, _Overlap]] = {}
    rows = []
    for scalar_map in maps:
        if scalar_map.hemi != segmentation.hemi:
            continue
        image = scalar_map.image.canonical()
        key = (image.grid.shape, image.affine.tobytes())
        if key not in overlaps_by_grid:
            overlaps_by_grid[key] = _overlaps(segmentation, image.grid)
        flat = image.data.ravel()
        rows += [
            _summarise(scalar_map, region, flat[overlap.voxels], overlap)
            for region, overlap in overlaps_by_grid[key].items()
        ]
    return rows
