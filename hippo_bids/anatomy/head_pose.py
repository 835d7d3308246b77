"""Estimating the head's pose iteratively, from the coordinates that the network predicts."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import product

import numpy as np
from nibabel.affines import from_matvec
from scipy import special
from scipy.spatial.transform import Rotation

from hippo_bids.anatomy.head_box import (
    COORDINATE_CHANNELS,
    COORDINATE_UNIT_MM,
    HEAD_SHAPE,
    HEAD_VOXEL_MM,
    INTRACRANIAL_CHANNEL,
    normalise_head,
)
from hippo_bids.anatomy.weights import HEAD_WEIGHTS, run_network
from hippo_bids.core.image import Array, Grid, Image, nearest_rotation, transform_points
from hippo_bids.imaging.regrid import transformed

_BOX = Grid.centred(HEAD_SHAPE, HEAD_VOXEL_MM * np.eye(3), np.zeros(3))
_OFFSETS_MM = _BOX.points_mm()
_MOST_ITERATIONS = 7
_CONVERGED_MM = 1.5
_LEAST_SEEN_MM3 = 100e3
# Regularises the affine towards a similarity transform, since a slab says little about the head's
# size across it.
_STIFFNESS_MM2 = 30.0
# Of the SD of the scanned voxels along their shortest and their middle axis; a brain has 0.8.
_SLAB_FLATNESS = 0.6
_SCALE_RANGE = (0.55, 1.4)
_CROWN_TO_CENTRE_MM = 85.0
# Pitch varies more between scans than roll or yaw.
_START_TURNS_DEGREES = (
    (0, 0, 0),
    (45, 0, 0),
    (-45, 0, 0),
    (0, 35, 0),
    (0, -35, 0),
    (0, 0, 35),
    (0, 0, -35),
)


@dataclass(frozen=True, eq=False)
class HeadView:
    """One placement of the box: the network's input and output, and the pose that they imply.

    ``pose`` maps a correctly placed box to world coordinates. ``scatter_mm`` is the RMS residual of
    the predicted coordinates from that affine, and ``step_mm`` its RMS distance from this
    placement.
    """

    box: Image
    prediction: Array
    pose: Array
    scatter_mm: float
    step_mm: float

    def probability(self, channel: int) -> Image:
        return self.box.with_data(special.expit(self.prediction[channel]))


def _fit_affine(places_mm: Array, offsets_mm: Array, is_rigid: bool) -> Array:
    """The regularised affine from positions in this box to the network's predicted coordinates."""
    centre_mm, place_mm = offsets_mm.mean(axis=0), places_mm.mean(axis=0)
    offsets_mm, places_mm = offsets_mm - centre_mm, places_mm - place_mm
    spread, shared = (m.T @ offsets_mm / len(m) for m in (offsets_mm, places_mm))
    similar = nearest_rotation(shared) * np.linalg.norm(places_mm) / np.linalg.norm(offsets_mm)
    linear = (shared + _STIFFNESS_MM2 * similar) @ np.linalg.inv(
        spread + _STIFFNESS_MM2 * np.eye(3)
    )
    if is_rigid:
        linear = nearest_rotation(shared)
    return from_matvec(linear, place_mm - linear @ centre_mm)


def _is_slab(head: Image) -> bool:
    """The network stretches a slab to the size of a head, so a slab's pose is kept rigid."""
    spreads = np.linalg.eigvalsh(np.cov(np.nonzero(head.data[::2, ::2, ::2])))
    return bool(spreads[0] < _SLAB_FLATNESS**2 * spreads[1])


def _rms(vectors: Array) -> float:
    return float(np.sqrt((vectors**2).sum(axis=-1).mean()))


def predict_pose(head: Image, pose: Array, augmentation: Array | None = None) -> HeadView | None:
    """Run the network at one pose; None if it finds no brain of a plausible size.

    ``augmentation`` shifts or mirrors the box, for test-time augmentation.
    """
    augmentation = np.eye(4) if augmentation is None else augmentation
    affine = pose @ augmentation @ _BOX.affine
    to_voxel = np.linalg.solve(head.affine, affine)
    box = transformed(head.data, to_voxel, HEAD_SHAPE)
    prediction = run_network(HEAD_WEIGHTS, normalise_head(box))
    seen = (prediction[INTRACRANIAL_CHANNEL] > 0) & (box > 0)
    if seen.sum() * _BOX.voxel_volume_mm3 < _LEAST_SEEN_MM3:
        return None
    offsets_mm = _OFFSETS_MM[seen]
    places_mm = COORDINATE_UNIT_MM * prediction[COORDINATE_CHANNELS][:, seen].T.astype(float)
    to_places = _fit_affine(places_mm, offsets_mm, _is_slab(head))
    fitted_mm = transform_points(to_places, offsets_mm)
    # A mirrored box shows a mirrored head, which the network takes for an ordinary one.
    mirror = np.diag([np.sign(np.linalg.det(augmentation)), 1, 1, 1])
    if np.linalg.det(to_places) < 1e-3:
        return None
    better = pose @ augmentation @ np.linalg.inv(to_places) @ mirror
    scales = np.linalg.svd(better[:3, :3], compute_uv=False)
    if scales.min() < _SCALE_RANGE[0] or scales.max() > _SCALE_RANGE[1]:
        return None
    scatter_mm, step_mm = _rms(fitted_mm - places_mm), _rms(fitted_mm - offsets_mm)
    return HeadView(Image(box, affine), prediction, better, scatter_mm, step_mm)


def converge(head: Image, start: Array) -> HeadView | None:
    """Update the pose from the network's prediction, beginning at ``start``, until it converges."""
    view, pose = None, start
    for _ in range(_MOST_ITERATIONS):
        view = predict_pose(head, pose)
        if view is None or view.step_mm < _CONVERGED_MM:
            break
        pose = view.pose
    return view


def starting_poses(head: Image) -> Iterator[Array]:
    """Initial poses, the most likely first: upright, below the top of the bright voxels."""
    bright = head.data > 0.5 * head.data[head.data > head.data.mean()].mean()
    points_mm = head.grid.to_world(np.argwhere(bright))
    middle_mm, crown_mm = points_mm.mean(axis=0), np.percentile(points_mm[:, 2], 99.8)
    upper_mm = points_mm[points_mm[:, 2] > crown_mm - 1.5 * _CROWN_TO_CENTRE_MM].mean(axis=0)
    upper_mm[2] = max(middle_mm[2], crown_mm - _CROWN_TO_CENTRE_MM)
    centres_mm = [upper_mm, middle_mm][: 1 + (np.linalg.norm(upper_mm - middle_mm) > 15)]
    for degrees, centre_mm in product(_START_TURNS_DEGREES, centres_mm):
        yield from_matvec(Rotation.from_rotvec(degrees, degrees=True).as_matrix(), centre_mm)
    yield from_matvec(0.75 * np.eye(3), middle_mm)  # a child
