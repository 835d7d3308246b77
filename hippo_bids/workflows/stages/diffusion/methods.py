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
    "unring": (
        "Gibbs ringing was removed by local sub-voxel shifts, not allowing for partial Fourier.",
        cite("kellner2016"),
    ),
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
        "model of its shell, and slices with signal dropout were replaced by its prediction.",
        cite("andersson2016"),
    ),
    "resample": (
        "The series was brought into the reference's space, in a box round each hippocampus, by "
        "one cubic interpolation, and its gradient directions were rotated to match.",
    ),
    "bias": (
        "The receive bias was estimated from the b=0 image with N4 and divided out.",
        cite("tustison2010"),
    ),
    "super-resolution": (
        "The boxes were upsampled by self-similarity super-resolution, guided by the anatomical "
        "image.",
        cite("manjon2010"),
    ),
}


def record_methods(job: Job, recipe: Recipe, head: HeadGeometry) -> None:
    done = {"resample", *recipe.active} - (set() if head.bias else {"bias"})
    done |= {"coil"} if recipe.coil else set()
    if head.field:
        done.add(recipe.distortion_method if recipe.distortion_method in _METHODS else "field map")
    for step, (sentence, *references) in _METHODS.items():
        if step in done:
            job.methods(sentence, *references)
    job.record.parameters |= {
        recipe.keyed("Steps"): sorted(recipe.active),
        recipe.keyed("DistortionCorrection"): recipe.distortion_method if head.field else "none",
        recipe.keyed("GradientNonlinearityCorrection"): recipe.coil is not None,
        recipe.keyed("OutputResolution"): round(recipe.voxel_mm, 2),
    }
