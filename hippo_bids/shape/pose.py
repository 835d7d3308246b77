"""The hippocampus's own frame: x runs posterior, y lateral and z superior.

For a left hippocampus the frame is a reflection, which mirrors it onto the right.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from nibabel.affines import from_matvec
from scipy import ndimage

from hippo_bids.core.image import Array, Image, voxel_centres_mm

# In a head, the long axis rises by about 25° towards the tail.
_UPRIGHT_POSTERIOR = np.array([0.0, -0.91, 0.42])
_UPRIGHT_SUPERIOR = np.array([0.0, 0.42, 0.91])
_UPRIGHT_COSINE = 0.6
# Enough to outvote the curve alone, but not a clear head, nor the curve and the cup together.
_UPRIGHT_VOTES = 1.3
_CLEAR_MARGIN_VOTES = 0.3


@dataclass(frozen=True, eq=False)
class Pose:
    """``bend`` is about 0.4 for a hippocampus, 0 if straight, negative if concave laterally."""

    to_world: Array
    bend: float
    is_upright: bool
    is_certain: bool


def _axes(mask: Image, offsets_mm: Array) -> tuple[Array, Array]:
    """The direction of greatest extent, and across it the one that most of the surface faces."""
    principal = np.linalg.eigh(np.cov(offsets_mm.T))[1]
    blurred = ndimage.gaussian_filter(
        mask.data.astype(np.float32), 1.0 / mask.grid.voxel_size_mm, mode="constant"
    )
    gradients = np.stack(np.gradient(blurred), axis=-1).reshape(-1, 3)
    across = gradients @ (np.linalg.inv(mask.affine[:3, :3]) @ principal[:, :2])
    return principal[:, 2], principal[:, :2] @ np.linalg.eigh(across.T @ across)[1][:, 1]


def _landmark_moments(local_mm: Array) -> tuple[float, float, float]:
    """Third moments, positive in the right pose: a heavy head, a medial curve, upturned edges."""
    x, y, z = (local_mm / local_mm.std(axis=0)).T
    y_centred, z_centred = (c - np.polyval(np.polyfit(x, c, 3), x) for c in (y, z))
    return np.mean(x**3), -np.mean(x**2 * y), np.mean(y_centred**2 * z_centred)


def find_pose(mask: Image, hemi: str, world_to_head: Array | None) -> Pose:
    """Choose among the four poses that the side allows.

    The shape decides. ``world_to_head`` (3, 3) turns the world into a head's RAS and settles what
    the shape leaves open; it is None for a specimen.
    """
    points = voxel_centres_mm(mask)
    centre = points.mean(axis=0)
    long_axis, normal = _axes(mask, points - centre)
    handedness = 1 if hemi == "R" else -1
    axes = np.column_stack([long_axis, handedness * np.cross(normal, long_axis), normal])
    moments = np.array(_landmark_moments((points - centre) @ axes))
    evidence = np.tanh(moments / [0.08, 0.15, 0.05]) * [1.0, 0.6, 0.4]

    signs = np.array([[1, 1, 1], [1, -1, -1], [-1, 1, -1], [-1, -1, 1]])
    in_head = axes if world_to_head is None else world_to_head @ axes
    cosines = signs[:, ::2] * [
        in_head[:, 0] @ _UPRIGHT_POSTERIOR,
        in_head[:, 2] @ _UPRIGHT_SUPERIOR,
    ]
    is_upright = cosines.min(axis=1) > _UPRIGHT_COSINE
    votes = signs @ evidence + 0.02 * cosines.sum(axis=1)
    if world_to_head is not None:
        votes += _UPRIGHT_VOTES * is_upright
    second, best = np.argsort(votes)[-2:]

    to_world = from_matvec(axes * signs[best], centre)
    agrees_with_head = world_to_head is not None and is_upright[best]
    is_certain = agrees_with_head or votes[best] - votes[second] > _CLEAR_MARGIN_VOTES
    return Pose(to_world, moments[1] * signs[best, 1], bool(is_upright[best]), bool(is_certain))
