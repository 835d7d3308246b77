"""Running a segmentation network with test-time augmentation. Each augmented pose is a view."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path

import numpy as np
from nibabel.affines import from_matvec
from scipy import special
from scipy.spatial.transform import Rotation

from hippo_bids.anatomy.hippocampus_box import (
    MIDDLE,
    MOTION_CHANNEL,
    MOTION_WINDOW,
    VOXEL_TO_BOX,
    WHOLE_CHANNEL,
    box_grid,
    normalise_any_contrast,
    normalise_t1w,
)
from hippo_bids.anatomy.weights import HIPPOCAMPUS_WEIGHTS, SUBFIELD_WEIGHTS, run_network
from hippo_bids.core.image import CUBE_CORNERS, Array, Grid, Image, transform_points
from hippo_bids.imaging.interpolation import (
    evaluate_linear,
    evaluate_spline,
    is_inside,
    sample_cubic,
    spline_coefficients,
)
from hippo_bids.imaging.resample import sample

_VIEW_TURN_DEGREES = 3.0
_VIEW_SHIFT_MM = 0.75
_BLANK_LEVEL = 1e-3
# More zeros than this, in the box or in its middle, are the padding of a slab, and would upset
# the intensity scale.
_PADDED_FRACTION, _PADDED_MIDDLE_FRACTION = 0.15, 0.25
_MOST_CENTRINGS = 3
_CENTRED_MM = 2.5


@dataclass(frozen=True, eq=False)
class View:
    """The network's logits, of shape (channel, *BOX_SHAPE), for one placement of its box."""

    logits: Array
    grid: Grid

    def logits_at(self, points_mm: Array, channels: range, outside: Array | float = -20) -> Array:
        """(channel, point). By default, there is no hippocampus outside the box."""
        voxels = np.asfortranarray(self.grid.to_voxel(points_mm), np.float32)
        logits = [evaluate_linear(self.logits[channel], voxels) for channel in channels]
        return np.where(is_inside(voxels, self.grid.shape, 0.5), logits, np.float32(outside))

    def probability_at(self, points_mm: Array) -> Array:
        """Of the whole hippocampus. Linear interpolation would shrink it by 1.5%."""
        voxels = np.asfortranarray(self.grid.to_voxel(points_mm), np.float32)
        logits = evaluate_spline(spline_coefficients(self.logits[WHOLE_CHANNEL]), voxels)
        return special.expit(logits) * is_inside(voxels, self.grid.shape, 0.5)

    @property
    def found_voxels(self) -> Array:
        return np.argwhere(self.logits[WHOLE_CHANNEL] > 0)

    @property
    def motion(self) -> float:
        """In a view of segmenter-2: the probability of severe motion artefacts."""
        return float(special.expit(self.logits[MOTION_CHANNEL][MOTION_WINDOW].mean()))

    @property
    def certainty(self) -> float:
        """The expected Dice, Σp² / Σp, which is lower in a blurred or noisy scan."""
        probability = special.expit(self.logits[WHOLE_CHANNEL])
        return float((probability**2).sum() / max(probability.sum(), 1e-12))


def _view_poses(box_to_world: Array) -> list[Array]:
    poses = []
    for signs in 2 * CUBE_CORNERS - 1:
        turn = Rotation.from_rotvec(_VIEW_TURN_DEGREES * signs, degrees=True).as_matrix()
        poses.append(box_to_world @ from_matvec(turn, _VIEW_SHIFT_MM * signs * np.roll(signs, 1)))
    return poses


def _centring(found_voxels: Array) -> Array:
    return from_matvec(np.eye(3), transform_points(VOXEL_TO_BOX, found_voxels.mean(axis=0)))


def _predict_t1w(t1w: Image, box_to_world: Array, hippocampus: float | None = None) -> View:
    grid = box_grid(box_to_world)
    box = sample(t1w, grid.points_mm(), order=3)
    measured = np.isfinite(box)
    if (blank := np.abs(box) < _BLANK_LEVEL).mean() > _PADDED_FRACTION:
        measured &= ~blank
    box = normalise_t1w(box, measured, hippocampus) if measured.any() else np.zeros_like(box)
    return View(run_network(HIPPOCAMPUS_WEIGHTS[1], box), grid)


def views_of_segmenter_1(t1w: Image, box_to_world: Array) -> list[View]:
    """Centre the box and normalise intensities by a first prediction, then predict eight views."""
    first = _predict_t1w(t1w, box_to_world)
    intensities, level = sample(t1w, first.grid.to_world(first.found_voxels)), None
    if np.isfinite(intensities).any():
        level = float(np.nanmedian(intensities))
        box_to_world = box_to_world @ _centring(first.found_voxels)
    return [_predict_t1w(t1w, pose, level) for pose in _view_poses(box_to_world)]


def predict_view(
    scan: Image, box_to_world: Array, has_bright_fluid: bool, weights: Path = HIPPOCAMPUS_WEIGHTS[2]
) -> View:
    """One view of segmenter-2."""
    grid = box_grid(box_to_world)
    box = sample_cubic(scan, grid.points_mm())
    measured = np.isfinite(box)
    if (blank := np.abs(box) < _BLANK_LEVEL)[MIDDLE].mean() > _PADDED_MIDDLE_FRACTION:
        measured &= ~blank
    if measured.any():
        box = normalise_any_contrast(box, measured, has_bright_fluid)
    return View(run_network(weights, np.nan_to_num(box)), grid)


def centre_box(scan: Image, box_to_world: Array, has_bright_fluid: bool) -> Array:
    """Centre segmenter-2's box on its prediction, repeating until the box hardly moves."""
    for _ in range(_MOST_CENTRINGS):
        found_voxels = predict_view(scan, box_to_world, has_bright_fluid).found_voxels
        if not found_voxels.size:
            break
        step = _centring(found_voxels)
        box_to_world = box_to_world @ step
        if np.linalg.norm(step[:3, 3]) < _CENTRED_MM:
            break
    return box_to_world


def views_of_segmenter_2(scan: Image, centred: Array, has_bright_fluid: bool) -> list[View]:
    return [predict_view(scan, pose, has_bright_fluid) for pose in _view_poses(centred)]


def views_of_subfields(scan: Image, centred: Array, has_bright_fluid: bool) -> list[View]:
    """Two opposite views, whose channels are the background and the seven subfields."""
    first, *_, last = _view_poses(centred)
    return [predict_view(scan, pose, has_bright_fluid, SUBFIELD_WEIGHTS) for pose in (first, last)]
