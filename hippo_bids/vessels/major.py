"""The major arteries and veins."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from hippo_bids.core.image import Array, Image
from hippo_bids.imaging.filters import robust_sd
from hippo_bids.imaging.resample import filled
from hippo_bids.vessels.filters import (
    connected_to,
    dilate,
    keep_components,
    relative_to_tissue,
    smooth,
    white_top_hat,
)
from hippo_bids.vessels.frangi import vesselness

SUBTRACTION_CONSTANT = 1.5
# Smoothing with this SD suppresses micro-vessels and preserves major ones.
_CALIBRE_SIGMA_MM = 0.3
_SHORTEST_MM = 3.0
_TUBE_SCALES_MM = (0.5, 1.0)
# The excess over the surroundings that counts as a voxel full of blood.
_FULL_SUSCEPTIBILITY_PPM = 0.25
_FULL_R2STAR_PER_S = 30.0
_FULL_ENHANCEMENT = 0.5
_FULL_INFLOW = 0.4
_FULL_SUBTRACTION = 1.0
_FULL_NOISE_SDS = 8.0


def _scaled_excess(values: Array, full: float, tissue: Array, voxel_mm: Array) -> Array:
    """A map's excess over the surrounding tissue, divided by ``full``; NaN where it is unknown.

    Scaling by the map's own minimum and maximum would find vessels in tissue that has none.
    """
    known = tissue & np.isfinite(values)
    if not known.any():
        return np.full(values.shape, np.nan, np.float32)
    blurred = smooth(filled(values, known), _CALIBRE_SIGMA_MM, voxel_mm)
    excess = white_top_hat(blurred, known, voxel_mm)
    share = excess / max(full, _FULL_NOISE_SDS * robust_sd(excess[known]))
    return np.where(known, share, np.nan).astype(np.float32)


def _segment_tubes(share: Array, voxel_mm: Array) -> Array:
    """Components above 0.4 that are tubular somewhere, which excludes sheets and microbleeds."""
    dark = Image(-np.nan_to_num(share), np.diag([*voxel_mm, 1]))
    tubular = vesselness(dark, _TUBE_SCALES_MM, contrast=0.1).data > 0.5
    found = connected_to(share > 0.4, tubular & (share > 0.6))
    return keep_components(found, voxel_mm, 4, _SHORTEST_MM)


def arterial_map(short: Array, long: Array, tissue: Array, voxel_mm: Array) -> Array:
    """short² − 1.5 · long², in units of the short echo's squared tissue signal."""
    relative = relative_to_tissue(short, tissue, voxel_mm)
    decay = np.divide(long, short, out=np.zeros_like(relative), where=short > 0)
    return np.where(tissue, relative**2 * (1 - SUBTRACTION_CONSTANT * decay**2), np.nan)


def find_arteries(short: Array, angiogram: Array, tissue: Array, voxel_mm: Array) -> Array:
    """Segment the vessels that show inflow enhancement in the pre-contrast short echo.

    The non-linear subtraction alone would include veins, whose signal decays fast, and would miss
    arteries that flow compensation keeps bright in the long echo. It therefore serves only to lower
    the threshold on the enhancement.
    """
    relative = short / np.median(short[tissue])
    # A vein in dark CSF stands out from its surroundings too, but is no brighter than tissue.
    above_tissue = (smooth(relative, _CALIBRE_SIGMA_MM, voxel_mm) - 1) / _FULL_INFLOW
    inflow = np.minimum(_scaled_excess(relative, _FULL_INFLOW, tissue, voxel_mm), above_tissue)
    subtraction = _scaled_excess(angiogram, _FULL_SUBTRACTION, tissue, voxel_mm)
    return _segment_tubes(np.maximum(inflow / 1.5, np.minimum(1.5 * inflow, subtraction)), voxel_mm)


def venous_map(sources: Mapping[str, Array], tissue: Array, voxel_mm: Array) -> Array:
    """The mean of whichever of three maps are given, each scaled to 0–1.

    They are ``r2star`` (1/s), ``susceptibility`` (ppm) and ``enhancement``, the short echo after
    the first dose divided by that before contrast.
    """
    full = {"susceptibility": _FULL_SUSCEPTIBILITY_PPM, "enhancement": _FULL_ENHANCEMENT}
    if "r2star" in sources:
        # Blood and tissue both relax faster at higher field.
        full["r2star"] = max(_FULL_R2STAR_PER_S, 2 * np.nanmedian(sources["r2star"][tissue]))
    shares = [_scaled_excess(sources[name], full[name], tissue, voxel_mm) for name in sources]
    with np.errstate(invalid="ignore"):
        mean = np.nansum(np.clip(shares, 0, 1), axis=0) / np.isfinite(shares).sum(axis=0)
    return mean.astype(np.float32)


def find_veins(venogram: Array, arteries: Array | None, voxel_mm: Array) -> Array:
    """Segment the venous map, excluding arteries, in which flow dephasing mimics a high R2*."""
    if arteries is not None:
        venogram = np.where(dilate(arteries, 0.5, voxel_mm), 0, venogram)
    return _segment_tubes(venogram, voxel_mm)
