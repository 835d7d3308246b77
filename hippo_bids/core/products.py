"""The results that the anatomy and diffusion stages pass to later stages."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field

from hippo_bids.core.gradients import GradientTable
from hippo_bids.core.image import Array, Image
from hippo_bids.core.regions import Segmentation


@dataclass(frozen=True, eq=False)
class Anatomy:
    """The reference image of a visit and the hippocampi in its world coordinates.

    A side may be missing from ``segmentations``. ``brain_mask`` and ``world_to_mni`` (an affine
    to MNI152NLin2009aSym) are None when no brain was found in the reference. ``intracranial`` is
    the probability of lying inside the skull, on a coarse grid; segmenter-1 gives none.

    Where a side has them, the shape model takes its ``outlines``, in which every voxel of the mask
    has a subfield, and the sheet its ``layers``, which are the same labels on finer voxels.
    ``fine_scans`` has the high-resolution scan that covers most of each side, cropped around it.
    """

    reference: Image
    segmentations: Mapping[str, Segmentation]
    brain_mask: Image | None = None
    world_to_mni: Array | None = None
    intracranial: Image | None = None
    outlines: Mapping[str, Segmentation] = field(default_factory=dict)
    layers: Mapping[str, Image] = field(default_factory=dict)
    fine_scans: Mapping[str, Image] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class DiffusionBox:
    """The preprocessed diffusion series in a box around one hippocampus.

    Attributes
    ----------
    hemi
        The hemisphere, "L" or "R".
    acq
        The label of the acquisition, or None if it needs none.
    image
        The series (x, y, z, volumes) as float32, NaN outside the field of view.
    gradients
        Its gradient table, with directions in world axes.
    native_voxel_size_mm
        The acquired voxel size (3,), in mm.
    noise_sd
        A 3D map of the raw data's Gaussian noise SD in the units of ``image``, which sets the
        Rician noise floor. None if it could not be estimated.
    has_noise_floor
        False for real-valued data, and for data that were denoised as complex numbers.
    """

    hemi: str
    acq: str | None
    image: Image
    gradients: GradientTable
    native_voxel_size_mm: Array
    noise_sd: Image | None = None
    has_noise_floor: bool = True
