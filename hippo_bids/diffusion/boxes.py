"""The box of one hippocampus: denoising, unringing, outliers, resampling, super-resolution."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from hippo_bids.core.box import box_around, window_around
from hippo_bids.core.image import Array, Grid, Image
from hippo_bids.core.notes import Note
from hippo_bids.core.products import DiffusionBox
from hippo_bids.core.regions import Segmentation
from hippo_bids.diffusion.crops import (
    Cleaning,
    Crop,
    Denoising,
    clean_crops,
    possible_denoising,
    resample_crops,
)
from hippo_bids.diffusion.head import HeadGeometry
from hippo_bids.diffusion.kernels.denoising import FEWEST_VOLUMES
from hippo_bids.diffusion.kernels.super_resolution import super_resolve
from hippo_bids.diffusion.motion.dropouts import replace_dropouts
from hippo_bids.diffusion.motion.reslicing import reslice_moved
from hippo_bids.diffusion.motion.shells import volume_sets
from hippo_bids.diffusion.series import Series
from hippo_bids.diffusion.verdicts import judge_replacements
from hippo_bids.imaging.interpolation import (
    evaluate_spline,
    interpolate_volumes,
    spline_coefficients,
)
from hippo_bids.imaging.resample import filled, resample, resample_labels

_PADDING_MM = 5.0
_MOST_PADDING_VOXELS = 10


@dataclass(frozen=True)
class BoxSteps:
    voxel_mm: float
    cleaning: Cleaning
    super_resolve: bool


def _judge_denoising(one: Series, crop: Crop, kind: Denoising, steps: Cleaning) -> Iterator[Note]:
    if steps.denoise and kind == "none":
        text = f"{one.name} is not denoised, because that needs {FEWEST_VOLUMES} or more volumes."
        yield Note("skipped", text)
    if steps.denoise and kind == "magnitude" and one.phase:
        cause = "a series that is denoised together with it has no usable phase"
        if not one.phase.grid.matches(one.grid):
            cause = "it is not on the acquired matrix, as after zero-filling by the scanner"
        text = f"The phase of {one.name} was not used, because {cause}. The magnitude was denoised."
        yield Note("skipped", text)
    if crop.noise_sd is not None and not crop.has_noise_floor and kind != "complex":
        text = (
            f"{one.name} has negative values, so it is not a plain magnitude image and is assumed "
            "to have no noise floor."
        )
        yield Note("assumed", text, code="real-valued-dwi")


def _corrected(
    head: HeadGeometry, grid: Grid, hemi: str, steps: Cleaning, notes: list[Note], threads: int
) -> tuple[Image, Image | None, bool]:
    """All volumes on a grid in reference space, the noise SD, and whether a floor remains."""
    points, geometry = head.placement.head_points(grid), (head.series, head.distortion)
    crops = clean_crops(*geometry, points, steps, threads)
    for judged in zip(head.series, crops, possible_denoising(head.series), strict=True):
        notes += _judge_denoising(*judged, steps)
    images = [crop.image for crop in crops]
    replaced = replace_dropouts(images, *geometry, head.dropouts)
    notes += judge_replacements(replaced, head.series, hemi)
    data, noise_sd = resample_crops(crops, *geometry, points, threads)
    reslice_moved(data, images, *geometry, points, head.dropouts)
    if head.bias is not None:
        indices = head.bias.grid.to_voxel(points.reshape(-1, 3))
        bias = evaluate_spline(spline_coefficients(head.bias.data), indices).reshape(grid.shape)
        data /= bias[..., None]
        noise_sd = None if noise_sd is None else noise_sd / bias
    noise = None if noise_sd is None else Image(noise_sd, grid.affine)
    return Image(data, grid.affine), noise, all(crop.has_noise_floor for crop in crops)


def _noise_on(image: Image, noise_sd: Image) -> Image:
    known = np.isfinite(noise_sd.data)
    values = resample(noise_sd.with_data(filled(noise_sd.data, known)), image.grid).data
    values = filled(values, np.isfinite(values))
    return image.with_data(np.where(np.isnan(image.data[..., 0]), np.nan, values))


def _measured_b0(box: DiffusionBox, mask: Image) -> tuple[Array, Array]:
    """The least weighted volume, and which of its measured voxels lie in the mask."""
    b0 = box.image.data[..., box.gradients.bvals.argmin()]
    return b0, (resample_labels(mask, box.image.grid).data > 0) & np.isfinite(b0)


def b0_snr(box: DiffusionBox, mask: Image) -> float:
    """The median in the mask of the b=0 signal over the raw noise; NaN if that is not known."""
    if box.noise_sd is None:
        return np.nan
    b0, inside = _measured_b0(box, mask)
    return float(np.median(b0[inside] / np.maximum(box.noise_sd.data[inside], 1e-6 * b0[inside])))


def correct_box(
    head: HeadGeometry,
    side: Segmentation,
    guide: Image,
    steps: BoxSteps,
    notes: list[Note],
    threads: int = 1,
) -> DiffusionBox | None:
    """None if the series miss this side. ``guide`` is the anatomical image of super-resolution."""
    acquired = head.placement.in_reference(head.series[head.anchor].image)
    native_mm = acquired.grid.voxel_size_mm
    padding_mm = min(_PADDING_MM, _MOST_PADDING_VOXELS * native_mm.max())
    grid = box_around(side.extent, padding_mm, steps.voxel_mm)
    # Volumes are aligned on the acquired grid by sinc interpolation. The one interpolation
    # that smooths follows, and is the same for a volume that moved as for one that did not.
    lattice = acquired.crop(window_around(acquired.grid, grid.corners_mm())).grid
    if min(lattice.shape) > 0:
        image, noise_sd, has_floor = _corrected(
            head, lattice, side.hemi, steps.cleaning, notes, threads
        )
        if steps.super_resolve:
            shells = [volumes.rows(head.series) for volumes in volume_sets(head.series)]
            image = super_resolve(image, resample(guide, grid, order=3), threads, shells)
        else:
            image = interpolate_volumes(image, grid, threads)
        noise_sd = noise_sd and _noise_on(image, noise_sd)
        box = DiffusionBox(side.hemi, None, image, head.gradients(), native_mm, noise_sd, has_floor)
        if _measured_b0(box, side.mask)[1].any():
            return box
    text = "This hippocampus lies outside the diffusion series' field of view."
    notes.append(Note("warning", text, side.hemi, code="outside-field-of-view"))
    return None
