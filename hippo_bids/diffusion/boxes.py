"""The box round one hippocampus, in order: denoise, unring, replace, resample, super-resolve."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from hippo_bids.core.box import box_around, window_around
from hippo_bids.core.image import Array, Grid, Image
from hippo_bids.core.notes import Note
from hippo_bids.core.products import DiffusionBox
from hippo_bids.core.regions import Segmentation
from hippo_bids.diffusion.crops import clean_crops, resample_crops
from hippo_bids.diffusion.head import HeadGeometry
from hippo_bids.diffusion.kernels.denoising import FEWEST_VOLUMES
from hippo_bids.diffusion.kernels.super_resolution import super_resolve
from hippo_bids.diffusion.motion.dropouts import replace_dropouts
from hippo_bids.imaging.interpolation import evaluate_spline, spline_coefficients
from hippo_bids.imaging.resample import filled, resample, resample_labels

_PADDING_MM = 5.0
_MOST_PADDING_VOXELS = 10


@dataclass(frozen=True)
class BoxSteps:
    """``estimate_noise`` is False for series that another tool has already interpolated."""

    voxel_mm: float
    denoise: bool
    unring: bool
    super_resolve: bool
    estimate_noise: bool = True


def _corrected(
    head: HeadGeometry, grid: Grid, hemi: str, steps: BoxSteps, notes: list[Note], threads: int
) -> tuple[Image, Image | None]:
    """Every volume on a grid of the reference's world, and the raw noise level there."""
    points = head.placement.head_points(grid)
    crops = clean_crops(
        head.series,
        head.distortion,
        points,
        estimate_noise=steps.estimate_noise,
        denoise=steps.denoise,
        unring=steps.unring,
        threads=threads,
    )
    for one, crop in zip(head.series, crops, strict=True):
        if crop.noise_sd is None and steps.denoise:
            text = f"{one.name} is not denoised: that takes {FEWEST_VOLUMES} volumes."
            notes.append(Note("skipped", text))
        if crop.noise_sd is not None and crop.is_real_valued:
            text = (
                f"{one.name} has negative values, so it is not a plain magnitude. NODDI and SANDI "
                "still allow for a Rician noise floor, which lowers their neurite fractions."
            )
            notes.append(Note("warning", text, code="real-valued-dwi"))
    images = [crop.image for crop in crops]
    if replaced := replace_dropouts(images, head.series, head.distortion, head.dropouts):
        text = f"{len(replaced)} slices with dropout were replaced by their prediction."
        notes.append(Note("info", text, hemi))
    data, noise_sd = resample_crops(crops, head.series, head.distortion, points, threads)
    if head.bias is not None:
        indices = head.bias.grid.to_voxel(points.reshape(-1, 3))
        bias = evaluate_spline(spline_coefficients(head.bias.data), indices).reshape(grid.shape)
        data /= bias[..., None]
        noise_sd = None if noise_sd is None else noise_sd / bias
    return Image(data, grid.affine), None if noise_sd is None else Image(noise_sd, grid.affine)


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
    grid = lattice = box_around(side.extent, padding_mm, steps.voxel_mm)
    if steps.super_resolve:
        # The acquired lattice: a volume that needs no correction is not blurred at all.
        lattice = acquired.crop(window_around(acquired.grid, grid.corners_mm())).grid
    if min(lattice.shape) > 0:
        image, noise_sd = _corrected(head, lattice, side.hemi, steps, notes, threads)
        if steps.super_resolve:
            image = super_resolve(image, resample(guide, grid, order=3), threads)
            noise_sd = noise_sd and _noise_on(image, noise_sd)
        box = DiffusionBox(side.hemi, None, image, head.gradients(), native_mm, noise_sd)
        if _measured_b0(box, side.mask)[1].any():
            return box
    text = "This hippocampus lies outside the diffusion series' field of view."
    notes.append(Note("warning", text, side.hemi, code="outside-field-of-view"))
    return None
