"""The input grid and the output channels of the hippocampus networks."""

from __future__ import annotations

import numpy as np
from nibabel.affines import from_matvec

from hippo_bids.core.image import Array, Grid, nearest_rotation

BOX_SHAPE = (40, 56, 40)
WHOLE_CHANNEL, SUBFIELD_CHANNELS, PART_CHANNELS = 0, range(2, 9), range(9, 12)
# Only segmenter-2 has this one. Its mean in the window is the logit of severe motion artefacts.
MOTION_CHANNEL, MOTION_WINDOW = 1, (slice(6, -6),) * 3
VOXEL_TO_BOX = from_matvec(np.eye(3), (1 - np.array(BOX_SHAPE)) / 2)
# The training crops' mean axes (mean_pose.json of training/prepare_crops.py), scaled so that a
# typical adult's box keeps its size, and a first guess at the left hippocampus' centre.
_BOX_TO_MNI = np.array(
    [
        [1.069, 0.006, 0.146, -26.5],
        [-0.008, 0.991, 0.344, -21.0],
        [-0.002, -0.222, 1.170, -15.0],
        [0, 0, 0, 1],
    ]
)
_NATIVE_SCALE_RANGE = (0.95, 1.05)
# The median of a normalised hippocampus in the training crops (SD 0.03 between crops).
_HIPPOCAMPUS_LEVEL = -0.444
# The hippocampus and its neighbours, without the bone, air and cisterns in the box's corners.
MIDDLE = np.linalg.norm(Grid(BOX_SHAPE, VOXEL_TO_BOX).points_mm() / [17, 26, 15], axis=-1) < 1


def box_grid(box_to_world: Array) -> Grid:
    """The network's voxels; ``box_to_world`` takes millimetres about their centre to the world."""
    return Grid(BOX_SHAPE, box_to_world @ VOXEL_TO_BOX)


def place_box(template_to_world: Array) -> Array:
    """Rigidly, except that unusually small or large heads are scaled towards those in training."""
    box_to_world = template_to_world @ _BOX_TO_MNI
    scale = abs(np.linalg.det(box_to_world)) ** (1 / 3)
    box_to_world[:3, :3] = nearest_rotation(box_to_world) * scale
    box_to_world[:3, :3] /= np.clip(scale, *_NATIVE_SCALE_RANGE)
    return box_to_world


def normalise_t1w(box: Array, measured: Array, hippocampus: float | None = None) -> Array:
    """For segmenter-1: grey matter near -0.5, white matter near 0.5, and 0 where not measured.

    Wide ventricles and skull stripping lower the percentile that stands for grey matter, so the
    median intensity of the ``hippocampus`` takes its place once it is known.
    """
    grey, white = np.percentile(box[measured][::3], [30, 90])
    if hippocampus is not None and hippocampus < white:
        grey = white - (white - hippocampus) / (0.5 - _HIPPOCAMPUS_LEVEL)
    scaled = (box - grey) / max(white - grey, 1e-12) - 0.5
    return np.where(measured, np.clip(scaled, -3, 1.5), 0).astype(np.float32)


def normalise_any_contrast(
    box: Array, measured: Array, has_bright_fluid: bool, middle: Array = MIDDLE
) -> Array:
    """For segmenter-2: tissue from about -0.5 to 0.5, CSF below it, and 0 where not measured."""
    box = -box if has_bright_fluid else box
    middle = measured & middle
    low, high = np.percentile(box[middle if middle.any() else measured][::3], [30, 90])
    scaled = (box - low) / max(high - low, 1e-12) - 0.5
    return np.where(measured, 3 * np.tanh(scaled / 3), 0).astype(np.float32)
