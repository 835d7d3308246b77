"""The MNI152NLin2009aSym images that nilearn bundles."""

from __future__ import annotations

from importlib.resources import files
from typing import Any

import nibabel as nib
import numpy as np

from hippo_bids.core.image import Image


def read_bundled_template(kind: str) -> Image:
    """The brain-only ``t1``, or its ``gm`` or ``wm`` map, as stored."""
    # Importing nilearn.datasets for its loader would take longer than the whole localisation.
    name = f"datasets/data/mni_icbm152_{kind}_tal_nlin_sym_09a_converted.nii.gz"
    nifti: Any = nib.load(str(files("nilearn") / name))
    # nibabel would scale it through two copies in double precision.
    values = nifti.dataobj.get_unscaled().astype(np.float32)
    values *= nifti.dataobj.slope
    values += nifti.dataobj.inter
    return Image(values, nifti.affine)
