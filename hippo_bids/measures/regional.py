"""Means and medians of maps over regions, without resampling either."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from hippo_bids.core.image import Array, Grid, Image, transform_points
from hippo_bids.core.maps import RegionValue, ScalarMap
from hippo_bids.core.regions import Segmentation

_POINTS_PER_MAP_VOXEL_EDGE = 2
_CORE_SHARE = 1 / 3


@dataclass(frozen=True, eq=False)
class _Overlap:
    """The map voxels (flat indices) that overlap a region, and its partial volume in each.

    ``depths_mm`` is the mean distance from the region's part of each voxel to the outer surface of
    the labels.
    """

    voxels: Array
    shares: Array
    region_size_voxels: float
    depths_mm: Array


def _depths_mm(extent: Image) -> Array:
    """Smoothed distance of each labelled voxel from the labels' surface or the image's edge."""
    box = ndimage.find_objects(extent.data.astype(np.uint8))[0]
    inside, voxel_mm = np.pad(extent.data[box] > 0, 1), extent.grid.voxel_size_mm
    depths = ndimage.gaussian_filter(ndimage.distance_transform_edt(inside, voxel_mm), 0.7)
    return depths[inside]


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

    overlaps, depths_mm = {}, _depths_mm(segmentation.extent)
    for name, region in segmentation.regions().items():
        points = hits[:, region[labelled]]
        counts = np.bincount(points[points >= 0])
        voxels = np.flatnonzero(counts)
        own_mm = np.broadcast_to(depths_mm[region[labelled]], points.shape)[points >= 0]
        mean_mm = np.bincount(points[points >= 0], own_mm)[voxels] / counts[voxels]
        overlaps[name] = _Overlap(voxels, counts[voxels] * share, points.size * share, mean_mm)
    return overlaps


def weighted_median(values: Array, weights: Array) -> float:
    order = np.argsort(values[weights > 0])
    values, weights = values[weights > 0][order], weights[weights > 0][order]
    return float(np.interp(weights.sum() / 2, np.cumsum(weights) - weights / 2, values))


def _core_weights(shares: Array, depths_mm: Array) -> Array:
    """Weights that select the deepest third of a region, with a soft threshold on depth."""
    order = np.argsort(-depths_mm)
    passed = np.cumsum(shares[order]) - shares[order] / 2
    limit_mm = np.interp(_CORE_SHARE * shares.sum(), passed, depths_mm[order])
    return shares * np.clip(0.5 + (depths_mm - limit_mm) / (0.1 * limit_mm), 0, 1)


def _summarise(
    scalar_map: ScalarMap,
    region: str,
    values: Array,
    overlap: _Overlap,
    fractions: Array | None = None,
) -> RegionValue:
    """With the voxels' tissue ``fractions``, the row of the tissue-weighted metric."""
    known = np.isfinite(values) & (True if fractions is None else fractions > 0)
    values, shares = values[known].astype(float), overlap.shares[known]
    weights = shares if fractions is None else shares * fractions[known]
    mean = sd = median = core = math.nan
    if known.any():
        mean = float(np.average(values, weights=weights))
        sd = math.sqrt(np.average((values - mean) ** 2, weights=weights))
    if known.any() and scalar_map.surface_image is None:  # not for a binary mask
        median = weighted_median(values, weights)
        core = weighted_median(values, _core_weights(weights, overlap.depths_mm[known]))
    return RegionValue(
        scalar_map.hemi,
        region,
        (fractions is not None and scalar_map.weighted_metric) or scalar_map.metric,
        scalar_map.unit,
        mean,
        scalar_map.acq,
        sd,
        n=max(round(float(shares.sum())), int(known.any())),
        coverage=round(float(shares.sum() / overlap.region_size_voxels), 6),
        median=median,
        core=core,
    )


def summarise_maps(maps: Iterable[ScalarMap], segmentation: Segmentation) -> list[RegionValue]:
    """Summarise maps in each region of a segmentation, without resampling either.

    Each voxel is weighted by the fraction of it that lies in the region. NaN voxels, and parts of a
    region outside the map, lower ``coverage`` and do not enter the statistics. ``core`` is the
    median of the deepest third of the region, which is least affected by partial volume with CSF
    and white matter.

    Parameters
    ----------
    maps
        3D maps on any grids, in the world coordinates of the segmentation. Maps of the other
        hemisphere are ignored.
    segmentation
        The regions of one hippocampus.

    Returns
    -------
    list[RegionValue]
        One row per map and region, in the map's unit. A map with a ``tissue_fraction`` gives a
        second, tissue-weighted row.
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
        if scalar_map.tissue_fraction:
            fractions = scalar_map.tissue_fraction.canonical().data.ravel()
            rows += [
                _summarise(
                    scalar_map, region, flat[overlap.voxels], overlap, fractions[overlap.voxels]
                )
                for region, overlap in overlaps_by_grid[key].items()
            ]
    return rows
