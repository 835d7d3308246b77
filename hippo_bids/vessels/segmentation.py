"""From a susceptibility-weighted image to a mask of its dark tubes."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from hippo_bids.core.image import Array, Image
from hippo_bids.imaging.filters import robust_sd
from hippo_bids.imaging.resample import filled
from hippo_bids.vessels.filters import (
    WIDEST_VESSEL_MM,
    connected_to,
    dilate,
    keep_components,
    odd_width,
    smooth,
    white_top_hat,
)
from hippo_bids.vessels.frangi import effective_variance, hessian_norms, vesselness

DEFAULT_THRESHOLD = 0.3
_SMALLEST_SCALE_MM = 0.2
_LARGEST_SCALE_MM = 0.5
_CONTRAST_PER_NOISE = 3.0
_SMALLEST_CONTRAST = 0.03
_WEAK_SHARE = 0.25
_HYSTERESIS_REACH_MM = 1.2
_DETAIL_MM = 0.6
_SEED_DEPTH_SDS = 3.0
_RINGING_SHARE = 0.75
# The homodyne filter leaves faint dark bands up to one of its wavelengths from a major vessel.
_HALO_REACH_MM = 3.3
_HALO_DEPTH = 0.1
_FEWEST_VOXELS = 4
_SHORTEST_MM = 1.8

PAPER_SCALES_VOXELS = tuple(tenths / 10 for tenths in range(2, 13))
PAPER_CONTRAST = 500.0
PAPER_THRESHOLD = 2e-4
PAPER_FEWEST_VOXELS = 9


@dataclass(frozen=True, eq=False)
class DarkTubes:
    """``cores`` are the seeds of the mask; ``noise`` is an SD relative to the tissue signal."""

    vesselness: Array
    mask: Array
    cores: Array
    noise: float


def default_scales_mm(voxel_mm: Array) -> Array:
    finest = float(voxel_mm.min())
    return np.geomspace(
        max(_SMALLEST_SCALE_MM, 0.45 * finest), max(_LARGEST_SCALE_MM, 0.8 * finest), 3
    )


def drop_small_components(mask: Array, voxel_mm: Array, paper_constants: bool = False) -> Array:
    if paper_constants:
        return keep_components(mask, voxel_mm, PAPER_FEWEST_VOXELS)
    return keep_components(mask, voxel_mm, _FEWEST_VOXELS, _SHORTEST_MM)


def _tube_depth(image: Array, tissue: Array, voxel_mm: Array) -> Array:
    """The median of the 1D black top-hats along the three axes; zero in median tissue.

    A tube is a valley along two axes at least, a flat sheet along one, and an edge along none.
    """
    widths = np.diag(np.array(odd_width(WIDEST_VESSEL_MM, voxel_mm, at_least=3)) - 1) + 1
    x, y, z = (ndimage.black_tophat(image, tuple(size)) for size in widths)
    depth = np.clip(x, np.minimum(y, z), np.maximum(y, z))
    return depth - np.median(depth[tissue])


def _ringing(strength: Array) -> Array:
    """A bound on the Gibbs ringing from neighbouring structures, which decays as 1 / distance."""
    ringing = np.zeros_like(strength)
    for axis in range(3):
        source, target = np.moveaxis(strength, axis, 0), np.moveaxis(ringing, axis, 0)
        for step in range(2, 7):
            lobe = source * (_RINGING_SHARE / step)
            np.maximum(target[step:], lobe[:-step], out=target[step:])
            np.maximum(target[:-step], lobe[step:], out=target[:-step])
    return ringing


def find_dark_tubes(
    swi: Image,
    tissue: Array,
    threshold: float | None = None,
    threads: int = 1,
    major: Array | None = None,
) -> DarkTubes:
    """Segment dark tubes, independently of the scanner's intensity scale and the voxel size.

    Frangi's c is set from the noise at each scale. The mask is made by hysteresis thresholding: it
    grows from voxels above ``threshold`` into fainter ones, out to the full width at half minimum.
    A tube must be darker than the Gibbs ringing of its neighbours. These include the ``major``
    vessels, which may no longer be visible in ``swi``.
    """
    voxel_mm = swi.grid.voxel_size_mm
    threshold = threshold or DEFAULT_THRESHOLD
    relative = swi.with_data(filled(swi.data, tissue) / np.median(swi.data[tissue]))
    scales_mm = default_scales_mm(voxel_mm).tolist()
    # The lower quartile, since dense vessels would raise the median.
    noise = [np.percentile(hessian_norms(relative, scale, tissue), 25) for scale in scales_mm]
    contrast = np.maximum(_CONTRAST_PER_NOISE * np.array(noise), _SMALLEST_CONTRAST).tolist()
    response = vesselness(relative, scales_mm, contrast, threads=threads).data * tissue

    blurred = smooth(relative.data, _SMALLEST_SCALE_MM, voxel_mm)
    depth = _tube_depth(blurred, tissue, voxel_mm)
    detail = blurred - smooth(blurred, max(_DETAIL_MM, voxel_mm.min()), voxel_mm)
    roughness = robust_sd(detail[tissue])
    deepest = ndimage.maximum_filter(depth, odd_width(1.0, voxel_mm, at_least=3))
    strength = np.maximum(depth, white_top_hat(blurred, tissue, voxel_mm))
    if major is None:
        major = np.zeros(tissue.shape, bool)
    halo = np.float32(_HALO_DEPTH) * dilate(major, _HALO_REACH_MM, voxel_mm)
    ringing = np.maximum(_ringing(np.maximum(strength, major)), halo)
    valley = depth > np.maximum(deepest / 2, 1.5 * roughness + ringing / 2)
    seeds = (response > threshold) & (depth > _SEED_DEPTH_SDS * roughness + ringing)
    weak = (
        valley
        & (response > _WEAK_SHARE * threshold)
        & dilate(seeds, _HYSTERESIS_REACH_MM, voxel_mm)
    )
    mask = connected_to(weak, seeds)
    return DarkTubes(response, drop_small_components(mask, voxel_mm), seeds, roughness)


def find_dark_tubes_as_published(
    swi: Image, tissue: Array, threshold: float | None = None, threads: int = 1
) -> DarkTubes:
    """The constants of Buch et al. 2022: c in the scanner's units, and scales in voxels."""
    threshold = threshold or PAPER_THRESHOLD
    in_voxels = Image(filled(swi.data, tissue), np.eye(4))
    # The paper's Hessian is multiplied by σ², ours by the kernel's true width.
    contrast = [PAPER_CONTRAST * effective_variance(s) / s**2 for s in PAPER_SCALES_VOXELS]
    response = vesselness(in_voxels, PAPER_SCALES_VOXELS, contrast, threads=threads).data * tissue
    mask = drop_small_components(response > threshold, swi.grid.voxel_size_mm, paper_constants=True)
    noise = robust_sd(swi.data[tissue]) / np.median(swi.data[tissue])
    return DarkTubes(response, mask, mask, float(noise))
