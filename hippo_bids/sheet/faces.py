"""Fitting the inner and outer surfaces to the pyramidal layer's boundaries, and its thickness."""

from __future__ import annotations

import numpy as np

from hippo_bids.core.image import Array
from hippo_bids.imaging.mesh import Mesh, length, unit
from hippo_bids.sheet.layers import Layers
from hippo_bids.sheet.template import load_sheet_template
from hippo_bids.sheet.warping import displace

_SCHEDULE_MM = (1.2, 0.9, 0.7)
_SEARCH_MM = np.linspace(-1.0, 1.0, 9)
_THICKNESS_BLUR_MM = 0.8
_LEAST_WEIGHT = 0.01


def _distances_to_boundaries(layers: Layers, surfaces: Array) -> tuple[Array, Array]:
    """The distances from the inner and outer surfaces to the layer's boundaries.

    They are measured along the line that joins corresponding vertices. The distances (2, vertex)
    are positive where the boundary is farther out, and NaN where none is near, as between two banks
    of a fold that touch. The lines' directions are returned second.
    """
    directions = unit(surfaces[2] - surfaces[0]) * np.array([-1, 1])[:, None, None]
    shares = layers.share_at(surfaces[::2] + _SEARCH_MM[:, None, None, None] * directions)
    before, after = shares[:-1], shares[1:]
    leaves = (before > 0.5) & (after <= 0.5)
    parts = (before - 0.5) / np.maximum(before - after, 1e-9)
    gaps = np.where(leaves, _SEARCH_MM[:-1, None, None] + parts * np.diff(_SEARCH_MM)[0], np.inf)
    nearest = np.take_along_axis(gaps, np.abs(gaps).argmin(axis=0)[None], 0)[0]
    return np.where(np.isfinite(nearest), nearest, np.nan), directions


def fit_to_boundaries(layers: Layers, surfaces: Array) -> Array:
    """Move the surfaces (3, vertex, 3) to the layer's boundaries by coarse-to-fine deformations."""
    for sigma_mm in _SCHEDULE_MM:
        gaps, directions = _distances_to_boundaries(layers, surfaces)
        found = np.isfinite(gaps)
        pulls = gaps[found][:, None] * directions[found]
        moved = displace(surfaces.reshape(-1, 3), surfaces[::2][found], pulls, sigma_mm)
        surfaces = moved.reshape(surfaces.shape)
    return surfaces


def measure_thickness(layers: Layers, surfaces: Array) -> Array:
    """The layer's thickness in mm; NaN where the mid-thickness surface is far from the layer."""
    gaps = np.nan_to_num(_distances_to_boundaries(layers, surfaces)[0])
    thickness_mm = np.maximum(length(surfaces[2] - surfaces[0]) + gaps.sum(axis=0), 0)
    smooth = Mesh(surfaces[1], load_sheet_template().flat.triangles).smoother(_THICKNESS_BLUR_MM)
    is_inside = layers.share_at(surfaces[1]) > 0.25
    weights = smooth(is_inside.astype(float))
    return smooth(thickness_mm * is_inside) / np.where(weights > _LEAST_WEIGHT, weights, np.nan)
