"""SynthSeg's whole-head label maps as tissue maps, and their place in the template."""

from pathlib import Path

import nibabel as nib
import numpy as np

from hippo_bids.anatomy.localise import locate_brain
from hippo_bids.core.image import Image

# FreeSurfer's numbers and, above 500, SynthSeg's for what lies outside the brain.
TISSUE_LABELS = {
    "air": (0,),
    "white": (2, 41, 7, 46, 13, 52, 16, 28, 60, 85, 512, 530),
    "grey": (3, 42, 8, 47, 17, 53, 18, 54),
    "deep grey": (10, 49, 11, 50, 12, 51, 26, 58),
    "fluid": (4, 43, 5, 44, 14, 15, 24, 72, 30, 62),
    "choroid": (136, 137, 163, 164),
    "lesion": (25, 57),
    "artery": (502,),
    "vein": (514,),
    "dura": (),
    "bone": (515,),
    "marrow": (516,),
    "muscle": (507, 508),
    "fat": (),
    "skin": (511,),
    "mucosa": (509,),
    "eye": (506,),
}
TISSUES = tuple(TISSUE_LABELS)
SULCAL_FLUID = 24
FIRST_EXTRACRANIAL = 500


def read_labels(path: Path) -> Image:
    image = nib.as_closest_canonical(nib.load(path))
    return Image(np.asarray(image.dataobj).astype(np.int16), image.affine)


def tissue_indices(labels: np.ndarray) -> np.ndarray:
    """Each voxel's index in TISSUES; labels that are not listed count as muscle."""
    table = np.full(labels.max() + 1000, TISSUES.index("muscle"), np.uint8)
    for index, numbers in enumerate(TISSUE_LABELS.values()):
        table[list(numbers)] = index
    return table[labels]


def mni_to_world(labels: Image) -> np.ndarray:
    """Paint the brain as the template shows it, and register the two."""
    shades = {"white": 1, "lesion": 0.95, "deep grey": 0.82, "grey": 0.7, "choroid": 0.45}
    table = np.array([shades.get(name, 0.3) for name in TISSUES], np.float32)
    inside = (labels.data > 0) & (labels.data < FIRST_EXTRACRANIAL)
    return locate_brain(labels.with_data(table[tissue_indices(labels.data)] * inside)).mni_to_world
