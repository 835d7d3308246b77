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
    "complex": ("Denoising was applied to the complex signal.", cite("corderogrande2019")),
    "unring": (
        "Gibbs ringing was removed by the method of local sub-voxel shifts.",
        cite("kellner2016"),
    ),
    "partial-fourier": (
        "The additional ringing due to partial Fourier acquisition was also removed.",
        cite("lee2021"),
    ),
    "drift": ("Signal drift was estimated from the b=0 images and removed.", cite("vos2017")),
    "coil": (
        "Gradient non-linearity was corrected with the gradient coil's spherical-harmonic "
        "coefficients.",
    ),
    "reverse-polarity": (
        "Susceptibility distortion was estimated from b=0 images with different phase-encoding "
        "directions, and corrected.",
        cite("andersson2003"),
    ),
    "field map": ("Susceptibility distortion was estimated from a field map, and corrected.",),
    "registration to the anatomy": (
        "Susceptibility distortion was estimated by non-linear registration to the anatomical "
        "image along the phase-encoding axis, and corrected.",
    ),
    "motion": (
        "Head motion and eddy currents were corrected by registering each volume to a "
        "Gaussian-process model of its shell.",
        cite("andersson2016"),
    ),
    "outliers": (
        "Volumes and slices were screened for intensity outliers, and any outliers were rescaled "
        "or replaced by the values predicted from the other volumes.",
    ),
    "slice-motion": (
        "Motion within volumes was corrected by slice-to-volume registration.",
        cite("andersson2017"),
    ),
    "moving-field": (
        "The susceptibility field was modelled as a linear function of head pitch and roll.",
        cite("andersson2018"),
    ),
    "resample": (
        "The series was resampled into the space of the reference image, within a bounding box "
        "around each hippocampus, by sinc and cubic interpolation, and the gradient directions "
        "were rotated accordingly.",
    ),
    "bias": (
        "The receive bias field was estimated from the mean b=0 image with N4 and corrected.",
        cite("tustison2010"),
    ),
    "super-resolution": (
        "The mean of each shell was upsampled by self-similarity super-resolution, guided by the "
        "anatomical image; each volume's deviation from that mean was upsampled by cubic "
        "interpolation.",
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
