"""The methods and the parameters of the corrections that ran."""

from __future__ import annotations

from hippo_bids.core.bibliography import cite
from hippo_bids.diffusion.head import HeadGeometry
from hippo_bids.workflows.job import Job
from hippo_bids.workflows.stages.diffusion.recipe import Recipe

_METHODS = {
    "denoise": (
        "Diffusion images were denoised by Marchenko–Pastur PCA.",
        cite("veraart2016"),
    ),
    "complex": ("The denoising used the complex signal.", cite("corderogrande2019")),
    "unring": ("Gibbs ringing was removed by local sub-voxel shifts.", cite("kellner2016")),
    "partial-fourier": ("The ringing that partial Fourier adds was removed too.", cite("lee2021")),
    "drift": ("Signal drift was estimated from the b=0 images and removed.", cite("vos2017")),
    "coil": ("Gradient non-linearity was corrected with the coil's coefficients.",),
    "reverse-polarity": (
        "Susceptibility distortion was estimated from b=0 images of different phase encoding.",
        cite("andersson2003"),
    ),
    "field map": ("Susceptibility distortion was estimated from a field map.",),
    "registration to the anatomy": (
        "Susceptibility distortion was estimated by registration to the anatomical image along "
        "the phase-encoding axis.",
    ),
    "motion": (
        "Head motion and eddy currents were estimated for each volume against a Gaussian-process "
        "model of its shell.",
        cite("andersson2016"),
    ),
    "outliers": (
        "Volumes and slices whose signal departed from the prediction of the others were rescaled "
        "or replaced by it.",
    ),
    "slice-motion": (
        "Volumes within which the head moved were corrected slice by slice.",
        cite("andersson2017"),
    ),
    "moving-field": (
        "The susceptibility field was allowed to change with the head's pitch and roll.",
        cite("andersson2018"),
    ),
    "resample": (
        "The series was brought into the reference's space, in a box round each hippocampus, by "
        "sinc and cubic interpolation, and its gradient directions were rotated to match.",
    ),
    "bias": (
        "The receive bias was estimated from the b=0 image with N4 and divided out.",
        cite("tustison2010"),
    ),
    "super-resolution": (
        "The mean of each shell was upsampled by self-similarity super-resolution, guided by the "
        "anatomical image, and each volume's departure from it by cubic interpolation.",
        cite("manjon2010"),
    ),
}


def record_methods(job: Job, recipe: Recipe, head: HeadGeometry) -> None:
    done = {"resample", *recipe.done} - (set() if head.bias else {"bias"})
    found = {
        "drift": any((one.repairs.drift != 1).any() for one in head.series),
        "slice-motion": any(one.slice_motion for one in head.series),
        "moving-field": head.distortion.hz_per_radian is not None,
    }
    done -= {step for step, is_found in found.items() if not is_found}
    done |= {"coil"} if recipe.coil else set()
    if head.field:
        done.add(head.field.method)
    for step, (sentence, *references) in _METHODS.items():
        if step in done:
            job.methods(sentence, *references)
    job.record.parameters |= {
        recipe.keyed("Steps"): sorted(recipe.done),
        recipe.keyed("DistortionCorrection"): recipe.method_used(
            head.field.method if head.field else None
        ),
        recipe.keyed("GradientNonlinearityCorrection"): recipe.coil is not None,
        recipe.keyed("OutputResolution"): round(recipe.voxel_mm, 2),
    }
