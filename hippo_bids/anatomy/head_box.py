"""The input grid and the output channels of the whole-head network."""

from __future__ import annotations

import numpy as np
from nibabel.affines import from_matvec

from hippo_bids.core.image import Array

HEAD_SHAPE = (40, 48, 40)
HEAD_VOXEL_MM = 4.5
# Takes millimetres about the centre of a well-placed box to MNI152NLin2009aSym, whose brain is
# larger than nearly every real one.
HEAD_BOX_TO_MNI = from_matvec(1.08 * np.eye(3), [0, -17, 6])
# The logits of the intracranial space, of white matter and of CSF; then each voxel's coordinates in
# a correctly placed box, in units of COORDINATE_UNIT_MM.
INTRACRANIAL_CHANNEL, WHITE_CHANNEL, FLUID_CHANNEL, COORDINATE_CHANNELS = 0, 1, 2, slice(3, 6)
COORDINATE_UNIT_MM = 40.0


def normalise_head(box: Array) -> Array:
    """Put the middle of the box near 0, and compress what is far brighter, such as fat."""
    box = np.maximum(box, 0)
    middle = box[tuple(slice(size // 4, -size // 4) for size in box.shape)]
    foreground = middle[middle > 0.05 * box.max()]
    level = np.median(foreground) if foreground.size else max(box.max(), 1e-12)
    return (4 * box / (box + level) - 2).astype(np.float32)
