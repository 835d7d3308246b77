"""Maps on HippUnfold's mid-thickness surface, and its own measures by region."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from hippo_bids.core.errors import InputError
from hippo_bids.core.maps import RegionValue, ScalarMap
from hippo_bids.core.regions import WHOLE, Segmentation
from hippo_bids.core.surfaces import FlatSurface, HippUnfoldSurface, VertexMap
from hippo_bids.imaging.mesh import Mesh, ShapeError
from hippo_bids.imaging.resample import sample
from hippo_bids.measures.vertices import label_regions, vertex_means
from hippo_bids.shape.layout import flatten_by_connectivity, orient_flat
from hippo_bids.shape.unfolding import sample_maps

_LEAST_SHARE_INSIDE = 0.5


def flat_surface(surface: HippUnfoldSurface) -> FlatSurface:
    points = surface.unfolded_points
    if points is None:
        try:
            points = flatten_by_connectivity(Mesh(surface.points, surface.triangles))
        except ShapeError as error:
            raise InputError(surface.sources[0], str(error), "Run HippUnfold again") from error
    _, anterior, superior = np.nan_to_num(surface.points).T
    # Subfield numbers rise from the subiculum to the dentate gyrus, which also lies higher.
    distal = superior if surface.subfields is None else surface.subfields.values
    return FlatSurface(orient_flat(points, -anterior, distal), surface.triangles, ("Sub", "DG"))


def sample_on_sheet(
    surface: HippUnfoldSurface, segmentation: Segmentation, maps: Sequence[ScalarMap]
) -> list[VertexMap]:
    # Vertices that HippUnfold could not place are NaN, and stay so in every map.
    is_placed = np.isfinite(surface.points).all(axis=1)
    points = np.nan_to_num(surface.points, nan=0, posinf=0, neginf=0)
    inside = sample(segmentation.mask, points, order=0, fill=0).astype(bool) & is_placed
    if inside.mean() < _LEAST_SHARE_INSIDE:
        raise InputError(
            surface.sources[0],
            f"only {inside.mean():.0%} of the surface lies inside the hippocampus",
            "Give HippUnfold's output for this same scan",
        )
    sampled = sample_maps(maps, points[None], segmentation)
    for item in sampled:
        item.values[~is_placed] = np.nan
    return sampled


def sheet_means(surface: HippUnfoldSurface, hemi: str) -> list[RegionValue]:
    """Unweighted means of HippUnfold's vertex measures in each region."""
    weights = np.ones(len(surface.points))
    regions = {WHOLE: weights > 0} | label_regions(surface.subfields)
    return [row for item in surface.maps for row in vertex_means(hemi, item, regions, weights)]
