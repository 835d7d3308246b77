"""The off-resonance field from images: a pair of polarities, or one image and the anatomy."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from hippo_bids.core.box import window_around
from hippo_bids.core.image import Array, Grid, Image, transform_points
from hippo_bids.core.threads import ordered_map
from hippo_bids.diffusion.distortion.field_fit import Estimate, Level, View, refine_field
from hippo_bids.diffusion.geometry import Distortion, corrected_mean
from hippo_bids.diffusion.series import Series
from hippo_bids.imaging.downsample import reduced
from hippo_bids.imaging.filters import local_mean
from hippo_bids.imaging.interpolation import evaluate_linear, is_inside
from hippo_bids.imaging.masks import brain_mask, interior, signal_mask
from hippo_bids.imaging.resample import filled, resample

_TISSUE_CLASSES = 8
_DEPTH_MM = 4.0


def unwarped(view: View, field_hz: Image | None, grid: Grid) -> Image:
    """One view on a grid of the head frame, corrected for a field."""
    image = view.image.with_data(filled(view.image.data, np.isfinite(view.image.data)))
    series = Series.of_volume(image, view.pose, view.shift_mm_per_hz)
    return corrected_mean(series, np.zeros(1, int), Distortion(field_hz), grid)


def field_from_pair(
    first: View, second: View, same_contrast: bool = True, may_move: bool = True, threads: int = 1
) -> tuple[Image, Array]:
    """The field in Hz from two b=0 images of different phase encoding, and the second's pose."""
    grid = first.image.grid
    one, other = ordered_map(lambda view: unwarped(view, None, grid).data, (first, second), threads)
    shared = np.isfinite(one + other)
    mean = np.where(shared, one + other * one[shared].sum() / other[shared].sum(), 0) / 2
    mask = signal_mask(Image(mean, grid.affine)).data & shared
    values = second.image.data
    if same_contrast:
        values = values * (one[mask].sum() / other[mask].sum())
    else:  # a different echo time changes the contrast, but hardly the order of brightness
        levels = np.linspace(0, 100, 21)
        own, wanted = ([0, *np.percentile(image[mask], levels)] for image in (other, one))
        values = np.interp(values, own, wanted)
    second = replace(second, image=second.image.with_data(values))
    brightness = 0.8 * local_mean(mean, mask, grid, 15.0) + 0.2 * mean[mask].mean()

    voxel_mm = grid.voxel_volume_mm3 ** (1 / 3)
    estimate, weight = Estimate.initial(grid, second.pose), Image(1 / brightness, grid.affine)
    for level in (
        Level(8.0, 20.0, 0.2, 5),
        Level(5.5, 11.0, 0.05, 5, may_move),
        Level(4.0, max(7.0, 2.2 * voxel_mm), 0.02, 6, may_move),
        Level(0.0, max(3.0, voxel_mm), 0.003, 6),
    ):
        estimate = refine_field(estimate, first, second, weight, level, threads)
    return estimate.field_hz, estimate.pose


def field_from_anatomy(view: View, anatomy: View, threads: int = 1) -> tuple[Image, Array]:
    """The field in Hz that registers an EPI image to an anatomical one, and the latter's pose.

    The EPI contrast is synthesised by regression on the anatomy's intensity classes, so any pair of
    contrasts will do. Only a smooth displacement along the phase-encoding axis is allowed.
    """
    grid = view.image.grid
    corners = transform_points(anatomy.pose, grid.corners_mm())
    image = anatomy.image.canonical()
    image = image.crop(window_around(image.grid, corners))
    mask = interior(brain_mask(view.image), _DEPTH_MM)
    seen = resample(image, grid, anatomy.pose).data
    mask = mask & np.isfinite(seen)
    darkest, brightest = np.percentile(seen[mask], [0.5, 99.5])
    knots = np.linspace(darkest, brightest, _TISSUE_CLASSES)
    position = np.interp(image.data, knots, np.arange(_TISSUE_CLASSES)).astype(np.float32)
    voxel_mm = view.image.grid.voxel_volume_mm3 ** (1 / 3)
    classes = [
        reduced(image.with_data(np.maximum(1 - np.abs(position - index), 0)), voxel_mm)
        for index in range(_TISSUE_CLASSES)
    ]
    field, pose = Image(np.zeros(grid.shape, np.float32), grid.affine), anatomy.pose
    # Stiff at first: a loose coarse field bends a real head to fit the synthetic image's flaws.
    for level in (
        Level(6.0, 30.0, 0.1, 4, True),
        Level(4.0, 16.0, 0.1, 4, True),
        Level(3.0, 10.0, 0.012, 3, True),
        Level(0.0, 8.0, 0.002, 4, True),
    ):
        corrected = unwarped(view, field, grid)
        fractions = _on_grid(classes, grid, pose)
        synthetic, weight = _synthetic_epi(corrected, fractions)
        target = View(synthetic, np.eye(4), np.zeros(3))
        start = replace(Estimate.initial(grid, target.pose), field_hz=field)
        estimate = refine_field(start, view, target, weight, level, threads)
        field, pose = estimate.field_hz, pose @ estimate.pose
    return field, pose


def _on_grid(classes: list[Image], grid: Grid, pose: Array) -> Array:
    """Images of one grid, interpolated linearly (x, y, z, classes); zero where they end."""
    own = classes[0].grid
    indices = own.to_voxel(transform_points(pose, grid.points_mm().reshape(-1, 3)))
    indices = np.asfortranarray(indices, np.float32)
    values = np.stack([evaluate_linear(image.data, indices) for image in classes], axis=-1)
    return (values * is_inside(indices, own.shape)[:, None]).reshape(*grid.shape, -1)


def _synthetic_epi(epi: Image, fractions: Array) -> tuple[Image, Image]:
    """The EPI image as the tissue fractions predict it, and how far to trust each voxel."""
    known = np.isfinite(epi.data) & (fractions.sum(axis=-1) > 0.5)
    mask = interior(brain_mask(epi), _DEPTH_MM) & known
    values, grid = np.nan_to_num(epi.data), epi.grid
    shading = local_mean(values, mask, grid, 25.0)
    trust = mask.astype(np.float32)
    for _ in range(3):
        design = fractions[mask] * trust[mask][:, None]
        target = (values / shading * trust)[mask]
        levels = np.linalg.lstsq(design.T @ design, design.T @ target, rcond=1e-6)[0]
        synthetic = fractions @ levels.astype(np.float32)
        shading = local_mean(values, trust, grid, 15.0) / local_mean(synthetic, trust, grid, 15.0)
        misfit = local_mean((values / shading - synthetic) ** 2, mask, grid, 3.0)
        trust = mask / np.sqrt(1 + misfit / (np.median(misfit[mask]) + 1e-6))
    return epi.with_data(synthetic * shading), epi.with_data(trust / shading)
