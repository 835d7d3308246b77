"""The input grid and the output channels of the layers network."""

from __future__ import annotations

import numpy as np
from nibabel.affines import from_matvec
from scipy.spatial.transform import Rotation

from hippo_bids.core.image import Array, Grid

LAYER_VOXEL_MM = 0.5
LAYER_SHAPE = (80, 120, 64)
# The network predicts these at 0.5 mm, and divides the pyramidal layer into subfields at 1 mm.
LAYERS = ("background", "pyramidal", "DG", "SRLM", "cyst")
PYRAMIDAL_SUBFIELDS = ("Sub", "CA1", "CA2", "CA3", "CA4")
# From the layers' box, whose second axis is the long axis of the hippocampus, to the box
# of the whole hippocampus.
LAYER_TO_BOX = from_matvec(Rotation.from_euler("x", -25, degrees=True).as_matrix(), [1.0, 0, -0.5])
# The centroid of the layers in a well placed box.
LAYERS_CENTRE_MM = np.array([-1.2, -1.3, -0.7])
VOXEL_TO_LAYER = from_matvec(
    LAYER_VOXEL_MM * np.eye(3), LAYER_VOXEL_MM * (1 - np.array(LAYER_SHAPE)) / 2
)
_MIDDLE_RADII_MM = (17, 27, 12)
_PLACE_UNIT_MM = 15.0


def layer_grid(layer_to_world: Array) -> Grid:
    """The network's voxels; ``layer_to_world`` takes mm about their centre to the world."""
    return Grid(LAYER_SHAPE, layer_to_world @ VOXEL_TO_LAYER)


def network_inputs(box: Array, measured: Array, is_t2w: bool, offsets_mm: Array) -> list[Array]:
    """The image with its mask, (2, x, y, z), and the place of each 1 mm voxel, (3, x/2, y/2, z/2).

    A T2w is negated, so that white matter and the SRLM are brighter than grey matter in any scan.
    ``offsets_mm`` (x, y, z, 3) are the voxels' positions about the box's centre.
    """
    box = -box if is_t2w else box
    coarse = np.s_[::2, ::2, ::2]
    places_mm = offsets_mm[coarse] + LAYER_VOXEL_MM / 2
    middle = measured[coarse] & (np.square(places_mm / _MIDDLE_RADII_MM).sum(axis=-1) < 1)
    low, high = np.percentile(box[coarse][middle] if middle.any() else box[measured], [30, 90])
    scaled = (box - np.float32(low)) / np.float32(max(high - low, 1e-12)) - np.float32(0.4)
    image = np.where(measured, 4 * np.tanh(scaled / 2.5), 0)
    return [
        np.stack([image, ~measured]).astype(np.float32),
        np.moveaxis(places_mm / _PLACE_UNIT_MM, -1, 0).astype(np.float32),
    ]
