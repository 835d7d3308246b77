"""The corrected box round each hippocampus."""

from __future__ import annotations

from functools import partial

import numpy as np

from hippo_bids.core.box import box_around, window_around
from hippo_bids.core.gradients import GradientTable
from hippo_bids.core.image import Grid, Image
from hippo_bids.core.products import Anatomy, DiffusionBox
from hippo_bids.diffusion.crops import clean_crops, resample_crops
from hippo_bids.diffusion.kernels.denoising import FEWEST_VOLUMES
from hippo_bids.diffusion.kernels.super_resolution import super_resolve
from hippo_bids.diffusion.motion.dropouts import replace_dropouts
from hippo_bids.imaging.interpolation import evaluate_spline, spline_coefficients
from hippo_bids.imaging.resample import filled, resample, resample_labels
from hippo_bids.io.bids.gradients import write_gradients
from hippo_bids.io.derivatives.names import sidecar_name
from hippo_bids.reports.participant.diffusion import box_figure
from hippo_bids.workflows.job import Job
from hippo_bids.workflows.stages.diffusion.head import Head
from hippo_bids.workflows.stages.diffusion.recipe import Recipe
from hippo_bids.workflows.stages.diffusion.reporting import record_quality

_PADDING_MM = 5.0
_MOST_PADDING_VOXELS = 10


def _gradients(head: Head) -> GradientTable:
    """Each direction as the head saw it, in the reference's world."""
    tables = []
    for one in head.series:
        to_scanner = (one.motion @ head.placement.to_head)[:, :3, :3]
        tables.append(one.gradients.rotated(to_scanner.transpose(0, 2, 1)))
    return GradientTable.concatenate(tables)


def _corrected(
    job: Job, recipe: Recipe, head: Head, grid: Grid, hemi: str
) -> tuple[Image, Image | None]:
    """Every volume on a grid of the reference's world, and the raw noise level there."""
    points = head.placement.head_points(grid)
    crops = clean_crops(
        head.series,
        head.distortion,
        points,
        estimate_noise=not job.visit.dwi_is_preprocessed,
        denoise="denoise" in recipe.active,
        unring="unring" in recipe.active,
        threads=job.threads,
    )
    for one, crop in zip(head.series, crops, strict=True):
        if crop.noise_sd is None and "denoise" in recipe.active:
            job.note("skipped", f"{one.name} is not denoised: that takes {FEWEST_VOLUMES} volumes.")
        if crop.noise_sd is not None and crop.is_real_valued:
            text = (
                f"{one.name} has negative values, so it is not a plain magnitude. NODDI and SANDI "
                "still allow for a Rician noise floor, which lowers their neurite fractions."
            )
            job.note("warning", text)
    images = [crop.image for crop in crops]
    if replaced := replace_dropouts(images, head.series, head.distortion, head.dropouts):
        text = f"{len(replaced)} slices with dropout were replaced by their prediction."
        job.note("info", recipe.titled(text), hemi)
    data, noise_sd = resample_crops(crops, head.series, head.distortion, points, job.threads)
    if head.bias is not None:
        indices = head.bias.grid.to_voxel(points.reshape(-1, 3))
        bias = evaluate_spline(spline_coefficients(head.bias.data), indices).reshape(grid.shape)
        data /= bias[..., None]
        noise_sd = None if noise_sd is None else noise_sd / bias
    return Image(data, grid.affine), None if noise_sd is None else Image(noise_sd, grid.affine)


def _make_box(
    job: Job, recipe: Recipe, head: Head, anatomy: Anatomy, hemi: str
) -> DiffusionBox | None:
    job.progress(recipe.titled(f"box {hemi}"))
    acquired = head.placement.in_reference(head.series[recipe.anchor].image)
    native_mm = acquired.grid.voxel_size_mm
    padding_mm = min(_PADDING_MM, _MOST_PADDING_VOXELS * native_mm.max())
    grid = box_around(anatomy.segmentations[hemi].extent, padding_mm, recipe.voxel_mm)
    if "super-resolution" in recipe.active:
        # The acquired lattice: a volume that needs no correction is not blurred at all.
        lattice = acquired.crop(window_around(acquired.grid, grid.corners_mm())).grid
        if min(lattice.shape) == 0:
            return None
        image, noise_sd = _corrected(job, recipe, head, lattice, hemi)
        image = super_resolve(image, resample(anatomy.reference, grid, order=3), job.threads)
        if noise_sd is not None:
            known = np.isfinite(noise_sd.data)
            values = resample(noise_sd.with_data(filled(noise_sd.data, known)), grid).data
            values = filled(values, np.isfinite(values))
            noise_sd = image.with_data(np.where(np.isnan(image.data[..., 0]), np.nan, values))
    else:
        image, noise_sd = _corrected(job, recipe, head, grid, hemi)
    if np.isnan(image.data[..., 0]).all():
        return None
    return DiffusionBox(hemi, recipe.acq, image, _gradients(head), native_mm, noise_sd)


def _write(job: Job, recipe: Recipe, head: Head, box: DiffusionBox) -> None:
    times = {
        "EchoTime": box.gradients.echo_time_s,
        "BigDelta": box.gradients.big_delta_s,
        "SmallDelta": box.gradients.small_delta_s,
    }
    metadata = {
        "Sources": recipe.sources,
        "Units": "arbitrary",
        "SkullStripped": False,
        "Steps": sorted(recipe.active),
        "DistortionCorrection": recipe.distortion_method if head.field else "none",
        "NonlinearGradientCorrection": recipe.coil is not None,
        "AcquisitionVoxelSize": box.native_voxel_size_mm.round(4).tolist(),
    } | {
        key: float(values[0]) if np.ptp(values) == 0 else values.tolist()
        for key, values in times.items()
        if np.isfinite(values).all()
    }
    entities = {"hemi": box.hemi, "acq": box.acq}
    # Scaled integers halve the file, but cannot say that a voxel was not measured.
    dtype = np.float32 if np.isnan(box.image.data[..., 0]).any() else np.int16
    path = job.outputs.image(box.image, "dwi", "dwi", metadata, dtype, desc="preproc", **entities)
    write_gradients(sidecar_name(path).with_suffix(".bval"), box.gradients, box.image.affine)
    if box.noise_sd is not None:
        described = {
            "Description": "Standard deviation of the raw data's Gaussian noise, on the scale of "
            "the corrected series",
            "Units": "arbitrary",
            "Sources": recipe.sources,
        }
        job.outputs.image(
            box.noise_sd, "dwi", "dwimap", described, None, model="mppca", param="noise", **entities
        )


def _finish_side(
    job: Job, recipe: Recipe, head: Head, anatomy: Anatomy, hemi: str
) -> DiffusionBox | None:
    box = _make_box(job, recipe, head, anatomy, hemi)
    inside = np.zeros(1, bool)
    if box is not None:
        b0 = box.image.data[..., box.gradients.bvals.argmin()]
        labelled = resample_labels(anatomy.segmentations[hemi].mask, box.image.grid).data > 0
        inside = labelled & np.isfinite(b0)
    if box is None or not inside.any():
        text = "This hippocampus lies outside the diffusion series' field of view."
        job.note("warning", recipe.titled(text), hemi)
        return None
    if box.noise_sd is not None:
        snr = np.median(b0[inside] / np.maximum(box.noise_sd.data[inside], 1e-6 * b0[inside]))
        record_quality(job, recipe, f"b0_snr_{hemi}", snr)
    _write(job, recipe, head, box)
    return box


def make_boxes(job: Job, recipe: Recipe, head: Head, anatomy: Anatomy) -> list[DiffusionBox]:
    sides = (
        partial(_finish_side, recipe=recipe, head=head, anatomy=anatomy, hemi=hemi)
        for hemi in anatomy.segmentations
    )
    boxes = list(filter(None, job.side_by_side(*sides)))
    if boxes:
        job.figure(
            box_figure(boxes, anatomy),
            recipe.titled("Corrected boxes"),
            "The first b=0 volume, one volume of the highest shell and that shell's mean, beside "
            "the reference. Fluid should border the outline without crossing it, and no volume "
            "should show stripes or rings.",
            desc="boxes",
            acq=recipe.acq,
        )
    return boxes
