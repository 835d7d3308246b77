"""The segmentation network: what it is shown, and what it answers."""

from __future__ import annotations

import os
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from nibabel.affines import from_matvec
from scipy import ndimage, special
from scipy.spatial.transform import Rotation

from hippo_bids.core.image import CUBE_CORNERS, Array, Grid, Image, transform_points
from hippo_bids.imaging.resample import sample

# Recorded with every result, so that those of different weights are not pooled unawares.
MODEL_NAME = "segmenter-1"
WEIGHTS = Path(__file__).parent / "weights" / f"{MODEL_NAME}.onnx"
BOX_SHAPE = (40, 56, 40)
# Output channels. The second is the extent of HippUnfold's labels.
WHOLE_CHANNEL, SUBFIELD_CHANNELS, PART_CHANNELS = 0, range(2, 9), range(9, 12)
_VOXEL_TO_BOX = from_matvec(np.eye(3), (1 - np.array(BOX_SHAPE)) / 2)
_VIEW_TURN_DEGREES = 3.0
_VIEW_SHIFT_MM = 0.75
# More zeros than this are the padding of a slab, and would upset the intensity scale.
_PADDED_SHARE = 0.15
# The median of a normalised hippocampus in the training crops (SD 0.03 between crops).
_HIPPOCAMPUS_LEVEL = -0.444


def normalise_box(box: Array, measured: Array, hippocampus: float | None = None) -> Array:
    """Put grey matter near -0.5 and white matter near 0.5; voxels never measured become 0.

    Wide ventricles and skull stripping lower the percentile that stands for grey matter, so the
    median intensity of the ``hippocampus`` takes its place once it is known.
    """
    grey, white = np.percentile(box[measured][::3], [30, 90])
    if hippocampus is not None and hippocampus < white:
        grey = white - (white - hippocampus) / (0.5 - _HIPPOCAMPUS_LEVEL)
    scaled = (box - grey) / max(white - grey, 1e-12) - 0.5
    return np.where(measured, np.clip(scaled, -3, 1.5), 0).astype(np.float32)


@cache
def open_session(weights: Path) -> Any:
    os.environ.setdefault("ORT_DISABLE_TELEMETRY", "1")  # read at import
    import onnxruntime

    onnxruntime.disable_telemetry_events()
    options = onnxruntime.SessionOptions()
    # The two sides run side by side instead, which keeps sums in one order for any thread count.
    options.intra_op_num_threads = options.inter_op_num_threads = 1
    return onnxruntime.InferenceSession(weights, options, ["CPUExecutionProvider"])


@dataclass(frozen=True, eq=False)
class View:
    """The network's logits, of shape (channel, *BOX_SHAPE), for one placement of its box."""

    logits: Array
    grid: Grid

    def logits_at(self, points_mm: Array, channel: int, order: int = 1) -> Array:
        """Outside the box there is no hippocampus."""
        voxels = self.grid.to_voxel(points_mm).T
        return ndimage.map_coordinates(self.logits[channel], voxels, order=order, cval=-20)

    def probability_at(self, points_mm: Array) -> Array:
        """Of the whole hippocampus. Linear interpolation would shrink it by 1.5%."""
        return special.expit(self.logits_at(points_mm, WHOLE_CHANNEL, order=3))


def box_grid(box_to_world: Array) -> Grid:
    """The network's voxels; ``box_to_world`` takes millimetres about their centre to the world."""
    return Grid(BOX_SHAPE, box_to_world @ _VOXEL_TO_BOX)


def _look(t1w: Image, box_to_world: Array, hippocampus: float | None = None) -> View:
    grid = box_grid(box_to_world)
    box = sample(t1w, grid.points_mm(), order=3)
    measured = np.isfinite(box)
    if (blank := np.abs(box) < 1e-3).mean() > _PADDED_SHARE:
        measured &= ~blank
    box = normalise_box(box, measured, hippocampus) if measured.any() else np.zeros_like(box)
    return View(open_session(WEIGHTS).run(None, {"box": box[None, None]})[0][0], grid)


def look_repeatedly(t1w: Image, box_to_world: Array) -> list[View]:
    """Centre the box on a first answer, then look from eight slightly different poses."""
    first = _look(t1w, box_to_world)
    found = np.argwhere(first.logits[WHOLE_CHANNEL] > 0)
    intensities, level = sample(t1w, first.grid.to_world(found)), None
    if np.isfinite(intensities).any():
        level = float(np.nanmedian(intensities))
        centre = transform_points(_VOXEL_TO_BOX, found.mean(axis=0))
        box_to_world = box_to_world @ from_matvec(np.eye(3), centre)
    views = []
    for signs in 2 * CUBE_CORNERS - 1:
        turn = Rotation.from_rotvec(_VIEW_TURN_DEGREES * signs, degrees=True).as_matrix()
        shift_mm = _VIEW_SHIFT_MM * signs * np.roll(signs, 1)
        views.append(_look(t1w, box_to_world @ from_matvec(turn, shift_mm), level))
    return views
