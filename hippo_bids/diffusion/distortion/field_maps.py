"""The off-resonance field from a gradient-echo field map."""

from __future__ import annotations

import numpy as np
from scipy import ndimage

from hippo_bids.core.image import Array, Image, transform_points
from hippo_bids.diffusion.distortion.field_fit import View
from hippo_bids.diffusion.distortion.susceptibility import unwarped
from hippo_bids.diffusion.geometry import Distortion
from hippo_bids.imaging.downsample import reduced
from hippo_bids.imaging.masks import signal_mask
from hippo_bids.imaging.phase import unwrap
from hippo_bids.imaging.registration.coregister import coregister
from hippo_bids.imaging.resample import filled


def field_from_phase(difference_rad: Array, magnitude: Image, echo_gap_s: float) -> Image:
    """The field in Hz, Δφ / (2π · ΔTE), from the phase difference of two echoes."""
    mask = signal_mask(magnitude).data & (magnitude.data > 0)
    return magnitude.with_data(unwrap(difference_rad, mask) / (2 * np.pi * echo_gap_s))


def regularised_field(field_hz: Image, magnitude: Image) -> Image:
    """A measured field without its spikes, continued smoothly beyond the tissue."""
    mask = signal_mask(magnitude).data & (magnitude.data > 0)
    # Voxels at the edge are the ones that unwrap wrongly.
    core = ndimage.binary_erosion(mask, border_value=1)
    mask = core if core.any() else mask
    values = filled(field_hz.data, mask)
    median = ndimage.median_filter(values, 3)
    deviation = np.abs(values - median)
    values = np.where(deviation > 5 + 10 * np.median(deviation[mask]), median, values)
    sigma = 1.5 / field_hz.grid.voxel_size_mm
    beyond = ndimage.gaussian_filter(values, 3 * sigma)
    return field_hz.with_data(ndimage.gaussian_filter(np.where(mask, values, beyond), sigma))


def in_head_frame(field_hz: Image, magnitude: Image | None, view: View) -> Image:
    """A field map on the view's grid, placed by registering its magnitude if it has one.

    The magnitude is then registered again, to the image that the field has corrected.
    """
    grid, measured = view.image.grid, Distortion(field_hz)

    def placed(transform: Array) -> Image:
        points = transform_points(transform, grid.points_mm().reshape(-1, 3))
        return Image(measured.field_at(points).reshape(grid.shape), grid.affine)

    if magnitude is None:
        return placed(np.eye(4))
    voxel_mm = float(field_hz.grid.voxel_size_mm.min())
    transform = coregister(reduced(view.image, voxel_mm), magnitude).transform
    for _ in range(2):
        corrected = reduced(unwarped(view, placed(transform), grid), voxel_mm)
        transform = coregister(corrected, magnitude, transform).transform
    return placed(transform)
