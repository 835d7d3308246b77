"""Correcting, writing and drawing the box around each hippocampus."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np

from hippo_bids.core.products import Anatomy, DiffusionBox
from hippo_bids.diffusion.boxes import BoxSteps, b0_snr, correct_box
from hippo_bids.diffusion.crops import Cleaning, possible_denoising
from hippo_bids.diffusion.head import HeadGeometry
from hippo_bids.io.bids.gradients import write_gradients
from hippo_bids.io.bids.voxels import read_dwi, read_dwi_phase
from hippo_bids.io.derivatives.names import sidecar_name
from hippo_bids.reports.participant.diffusion import box_figure
from hippo_bids.workflows.job import Job
from hippo_bids.workflows.products import ANATOMY
from hippo_bids.workflows.stages.diffusion.recipe import Recipe


def _write(job: Job, recipe: Recipe, head: HeadGeometry, box: DiffusionBox) -> None:
    times = {
        "EchoTime": box.gradients.echo_time_s,
        "BigDelta": box.gradients.big_delta_s,
        "SmallDelta": box.gradients.small_delta_s,
    }
    metadata = {
        "Sources": recipe.sources,
        "Units": "arbitrary",
        "SkullStripped": False,
        "Steps": sorted(recipe.done),
        "DistortionCorrection": recipe.method_used(head.field.method if head.field else None),
        "NonlinearGradientCorrection": recipe.coil is not None,
        "AcquisitionVoxelSize": box.native_voxel_size_mm.round(4).tolist(),
    } | {
        key: float(values[0]) if np.ptp(values) == 0 else values.tolist()
        for key, values in times.items()
        if np.isfinite(values).all()
    }
    entities = {"hemi": box.hemi, "acq": box.acq}
    # Scaled integers halve the file, but cannot represent unmeasured voxels as NaN.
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
    job: Job, recipe: Recipe, head: HeadGeometry, anatomy: Anatomy, hemi: str
) -> DiffusionBox | None:
    job.progress(recipe.titled(f"box {hemi}"))
    side = anatomy.segmentations[hemi]
    cleaning = Cleaning.of(recipe.active, estimate_noise=not job.visit.dwi_is_preprocessed)
    steps = BoxSteps(recipe.voxel_mm, cleaning, "super-resolution" in recipe.active)
    with recipe.noting(job) as notes:
        box = correct_box(head, side, anatomy.reference, steps, notes, job.threads)
    if box is not None:
        box = replace(box, acq=recipe.acq)
        recipe.record_quality(job, f"b0_snr_{hemi}", b0_snr(box, side.mask))
        _write(job, recipe, head, box)
    return box


def load_voxels(job: Job, recipe: Recipe, head: HeadGeometry) -> tuple[Recipe, HeadGeometry]:
    """The head with its series read again, and the recipe without the denoising that they lack."""
    head = head.with_voxels(
        [read_dwi(scan, None, job.threads, compact=True) for scan in recipe.scans],
        [read_dwi_phase(scan, job.threads) for scan in recipe.scans if "complex" in recipe.active],
    )
    kinds = set(possible_denoising(head.series))
    is_possible = {"denoise": kinds != {"none"}, "complex": "complex" in kinds}
    impossible = frozenset(step for step, possible in is_possible.items() if not possible)
    return replace(recipe, impossible=impossible), head


def make_boxes(job: Job, recipe: Recipe, head: HeadGeometry) -> list[DiffusionBox]:
    anatomy = job.product(ANATOMY)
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
            "the reference. CSF should border the outline without crossing it, and no volume "
            "should show stripes or rings.",
            desc="boxes",
            acq=recipe.acq,
        )
    return boxes
