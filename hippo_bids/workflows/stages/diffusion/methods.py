"""The methods and the parameters of the corrections that ran."""

from __future__ import annotations

from hippo_bids.diffusion.head import HeadGeometry
from hippo_bids.workflows.job import Job
from hippo_bids.workflows.stages.diffusion.recipe import Recipe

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
