"""Means of vertex maps over regions."""

from __future__ import annotations

import numpy as np

from hippo_bids.core.image import Array
from hippo_bids.core.maps import RegionValue
from hippo_bids.core.surfaces import VertexLabels, VertexMap


def vertex_means(
    hemi: str, item: VertexMap, regions: dict[str, Array], areas: Array
) -> list[RegionValue]:
    """The area-weighted mean of a vertex map in each region that has vertices."""
    rows = []
    for region, members in regions.items():
        known = members & np.isfinite(item.values) & (areas > 0)
        if known.any():
            values, weights = item.values[known], areas[known]
            mean = np.average(values, weights=weights)
            sd = np.sqrt(np.average((values - mean) ** 2, weights=weights))
            coverage = round(weights.sum() / areas[members].sum(), 6)
            spread = (float(sd), len(values), float(coverage))
            rows.append(
                RegionValue(hemi, region, item.metric, item.unit, float(mean), None, *spread)
            )
    return rows


def label_regions(labels: VertexLabels | None) -> dict[str, Array]:
    return {} if labels is None else {name: labels.values == k for k, name in labels.names.items()}
