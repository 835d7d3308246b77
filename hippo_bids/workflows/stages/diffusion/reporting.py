"""What the whole-head corrections leave for the user: files, figures, numbers and methods."""

from __future__ import annotations

from collections import Counter

import numpy as np

from hippo_bids.core.image import centroid_mm, transform_points
from hippo_bids.core.products import Anatomy
from hippo_bids.diffusion.distortion.coil import Coil
from hippo_bids.diffusion.distortion.susceptibility import unwarped
from hippo_bids.diffusion.motion.estimator import motion_parameters
from hippo_bids.reports.participant import diffusion as figures
from hippo_bids.workflows.job import Job
from hippo_bids.workflows.stages.diffusion.field import Field
from hippo_bids.workflows.stages.diffusion.head import Head
from hippo_bids.workflows.stages.diffusion.recipe import Recipe

_MUCH_MOTION_MM = 2.0
_MANY_DROPOUTS = 0.03
_COLUMNS = {
    "source": ("The file that the volume came from", None),
    "bval": ("The b-value", "s/mm^2"),
    **{
        f"trans_{axis}": (f"Translation of the head's centre towards {side}", "mm")
        for axis, side in zip("xyz", ("the right", "the front", "the top"), strict=True)
    },
    **{f"rot_{axis}": (f"Rotation about the world's {axis} axis", "rad") for axis in "xyz"},
    "framewise_displacement": ("Summed change from the volume before, at 50 mm", "mm"),
    "eddy_displacement": ("Size of the eddy-current terms at 60 mm from the centre", "mm"),
    "dropout_slices": ("Slices of the whole head that lost signal", None),
}
_METHODS = {
    "denoise": (
        "Diffusion images were denoised by Marchenko–Pastur PCA.",
        "Veraart et al. 2016. Denoising of diffusion MRI using random matrix theory. NeuroImage.",
    ),
    "unring": (
        "Gibbs ringing was removed by local sub-voxel shifts, not allowing for partial Fourier.",
        "Kellner et al. 2016. Gibbs-ringing artifact removal based on local subvoxel-shifts. "
        "Magnetic Resonance in Medicine.",
    ),
    "coil": ("Gradient non-linearity was corrected with the coil's coefficients.",),
    "reverse-polarity": (
        "Susceptibility distortion was estimated from b=0 images of different phase encoding.",
        "Andersson et al. 2003. How to correct susceptibility distortions in spin-echo echo-planar "
        "images: application to diffusion tensor imaging. NeuroImage.",
    ),
    "field map": ("Susceptibility distortion was estimated from a field map.",),
    "registration to the anatomy": (
        "Susceptibility distortion was estimated by registration to the anatomical image along "
        "the phase-encoding axis.",
    ),
    "motion": (
        "Head motion and eddy currents were estimated for each volume against a Gaussian-process "
        "model of its shell, and slices with signal dropout were replaced by its prediction.",
        "Andersson and Sotiropoulos 2016. An integrated approach to correction for off-resonance "
        "effects and subject movement in diffusion MR imaging. NeuroImage.",
    ),
    "resample": (
        "The series was brought into the reference's space, in a box round each hippocampus, by "
        "one cubic interpolation, and its gradient directions were rotated to match.",
    ),
    "bias": (
        "The receive bias was estimated from the b=0 image with N4 and divided out.",
        "Tustison et al. 2010. N4ITK: improved N3 bias correction. IEEE Transactions on Medical "
        "Imaging.",
    ),
    "super-resolution": (
        "The boxes were upsampled by self-similarity super-resolution, guided by the anatomical "
        "image.",
        "Manjón et al. 2010. MRI superresolution using self-similarity and image priors. "
        "International Journal of Biomedical Imaging.",
    ),
}


def _keyed(recipe: Recipe, name: str) -> str:
    return f"{name}_{recipe.acq}" if recipe.acq else name


def record_quality(job: Job, recipe: Recipe, name: str, value: float) -> None:
    if np.isfinite(value):
        job.record.quality[_keyed(recipe, name)] = float(value)


def record_methods(job: Job, recipe: Recipe, head: Head) -> None:
    done = {"resample", *recipe.active} - (set() if head.bias else {"bias"})
    done |= {"coil"} if recipe.coil else set()
    if head.field:
        done.add(recipe.distortion_method if recipe.distortion_method in _METHODS else "field map")
    for step, (sentence, *references) in _METHODS.items():
        if step in done:
            job.methods(sentence, *references)
    job.record.parameters |= {
        _keyed(recipe, "Steps"): sorted(recipe.active),
        _keyed(recipe, "DistortionCorrection"): recipe.distortion_method if head.field else "none",
        _keyed(recipe, "GradientNonlinearityCorrection"): recipe.coil is not None,
        _keyed(recipe, "OutputResolution"): round(recipe.voxel_mm, 2),
    }


def _report_motion(job: Job, recipe: Recipe, head: Head) -> None:
    poses = np.concatenate([one.motion for one in head.series])
    centre_mm = head.b0.grid.corners_mm().mean(axis=0)
    translations, rotations, displacement = motion_parameters(poses, centre_mm)
    eddy = np.concatenate([np.linalg.norm(one.eddy_mm, axis=1) for one in head.series])
    bvals = np.concatenate([one.gradients.bvals for one in head.series])
    counts = Counter(dropout[:2] for dropout in head.dropouts)
    members = [(n, volume) for n, one in enumerate(head.series) for volume in range(len(one))]
    lost = np.array([counts[member] for member in members])
    names = [head.series[number].name for number, _ in members]
    measures = np.column_stack([translations, rotations, displacement, eddy]).round(6)
    metadata = {
        name: {"Description": text} | ({"Units": unit} if unit else {})
        for name, (text, unit) in _COLUMNS.items()
    }
    job.outputs.table(
        list(_COLUMNS),
        zip(names, bvals, *measures.T, lost, strict=True),
        "dwi",
        "timeseries",
        {"Sources": recipe.sources, **metadata},
        desc="confounds",
        acq=recipe.acq,
    )
    mean_mm = float(np.mean(displacement[1:])) if len(poses) > 1 else 0.0
    share = lost.sum() / sum(len(one) * one.grid.shape[one.slice_axis] for one in head.series)
    record_quality(job, recipe, "mean_framewise_displacement_mm", mean_mm)
    record_quality(job, recipe, "dropout_fraction", share)
    text = f"Mean framewise displacement is {mean_mm:.2f} mm; {lost.sum()} slices have dropout."
    is_bad = mean_mm > _MUCH_MOTION_MM or share > _MANY_DROPOUTS
    job.note("warning" if is_bad else "info", recipe.titled(text))
    job.figure(
        figures.motion_figure(translations, rotations, displacement, bvals, lost),
        recipe.titled("Head motion"),
        "Movement from the first volume. Drifts and a few jumps are usual; steps that follow "
        "the b-value are not. Red marks count dropouts.",
        desc="motion",
        acq=recipe.acq,
    )


def _report_field(job: Job, recipe: Recipe, head: Head, field: Field, anatomy: Anatomy) -> None:
    placed, grid = head.placement.in_reference, head.b0.grid
    shift_mm = np.linalg.norm(field.views[0].shift_mm_per_hz)
    displacement = placed(field.hz.with_data(field.hz.data * shift_mm))
    if all(readout.time_s and readout.phase_sign for readout in recipe.readouts):
        metadata = {"Units": "Hz", "Sources": recipe.sources, "Method": recipe.distortion_method}
        job.outputs.image(
            placed(field.hz), "dwi", "fieldmap", metadata, None, desc="preproc", acq=recipe.acq
        )
    before, after = job.in_threads(
        lambda hz: [placed(unwarped(view, hz, grid)) for view in field.views], (None, field.hz)
    )
    job.figure(
        figures.distortion_figure(before, after, displacement, anatomy),
        recipe.titled(f"Susceptibility distortion: {recipe.distortion_method}"),
        "The b=0 image before and after, with the reference's edges in red. Afterwards it should "
        "follow them more closely, and two polarities should look alike.",
        desc="distortion",
        acq=recipe.acq,
    )


def report_head(job: Job, recipe: Recipe, head: Head, anatomy: Anatomy) -> None:
    b0 = head.placement.in_reference(head.b0)
    metadata = {
        "Description": "The corrected mean b=0 of the whole head",
        "Sources": recipe.sources,
    }
    job.outputs.image(b0, "dwi", "dwiref", metadata, None, acq=recipe.acq)
    job.figure(
        figures.coregistration_figure(b0, anatomy),
        recipe.titled("Coregistration"),
        "The corrected b=0 image with the reference's edges in red and the hippocampus in yellow. "
        "The edges should follow the ventricles and the cortex.",
        desc="coregistration",
        acq=recipe.acq,
    )
    if head.placement.information is not None:
        record_quality(job, recipe, "coregistration_information", head.placement.information)
    if head.field is not None:
        _report_field(job, recipe, head, head.field, anatomy)
    if "motion" in recipe.active:
        _report_motion(job, recipe, head)
    if isinstance(coil := head.distortion.coil, Coil):
        for hemi, segmentation in anatomy.segmentations.items():
            centre = transform_points(head.placement.to_head, centroid_mm(segmentation.mask))
            text = (
                f"Gradient non-linearity displaced the hippocampus by "
                f"{np.linalg.norm(coil(centre[None])):.2f} mm, which was corrected. It changes "
                f"b-values there by up to {coil.b_value_error(centre):.1%}, which was not."
            )
            job.note("info", text, hemi)
