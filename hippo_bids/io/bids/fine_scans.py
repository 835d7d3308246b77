"""Which structural scans have enough resolution to show the layers of the hippocampus."""

from __future__ import annotations

import numpy as np

from hippo_bids.io.bids.visit import Scan

_COARSEST_VOLUME_MM, _LARGEST_VOXEL_MM3 = 1.05, 0.75
_COARSEST_IN_PLANE_MM, _THICKEST_SLICE_MM = 0.72, 3.1
# The long axis points anteriorly and about 35° down. Slices show the layers if their normal is
# within 50° of it.
_LONG_AXIS, _LEAST_COSINE = np.array([0, 0.87, -0.5]), 0.64


def shows_layers(scan: Scan) -> bool:
    """Whether the voxels are about 0.9 mm or less, or are fine within coronal slices."""
    sizes_mm = scan.grid.voxel_size_mm
    if sizes_mm.max() <= _COARSEST_VOLUME_MM:
        return scan.grid.voxel_volume_mm3 <= _LARGEST_VOXEL_MM3
    normal = scan.grid.affine[:3, sizes_mm.argmax()] / sizes_mm.max()
    is_coronal = max(abs(normal @ _LONG_AXIS), abs(normal[1])) >= _LEAST_COSINE
    is_fine = np.sort(sizes_mm)[1] <= _COARSEST_IN_PLANE_MM
    return bool(is_coronal and is_fine and sizes_mm.max() <= _THICKEST_SLICE_MM)
