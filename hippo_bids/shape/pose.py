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
# The head's orientation outweighs the medial curvature alone, but not a clearly bulkier end, nor
# the medial curvature and the upturned edges together.
_UPRIGHT_SCORE = 1.3
_CLEAR_MARGIN = 0.3


@dataclass(frozen=True, eq=False)
class Pose:
    """The hippocampal frame, in which x runs posteriorly, y laterally and z superiorly.

    Attributes
    ----------
    to_world
        The transform (4, 4) from that frame to world mm. For a left hippocampus it includes a
        reflection.
    bend
        An index of medial concavity: about 0.4 for a hippocampus, 0 for a straight shape, and
        negative for one that is concave laterally.
    is_upright
        Whether the hippocampus is oriented as it would be in an upright head.
    is_certain
        Whether anterior and superior could be identified unambiguously.
    """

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
    """Third moments, positive in the correct pose: bulky head, medial curve, upturned edges."""
    x, y, z = (local_mm / local_mm.std(axis=0)).T
    y_centred, z_centred = (c - np.polyval(np.polyfit(x, c, 3), x) for c in (y, z))
    return np.mean(x**3), -np.mean(x**2 * y), np.mean(y_centred**2 * z_centred)


def find_pose(mask: Image, hemi: str, world_to_head: Array | None) -> Pose:
    """Choose among the four poses that the side allows.

    The choice rests on the shape. ``world_to_head`` (3, 3), the rotation from world axes to the
    head's RAS axes, resolves ambiguous cases; it is None for a specimen.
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
    scores = signs @ evidence + 0.02 * cosines.sum(axis=1)
    if world_to_head is not None:
        scores += _UPRIGHT_SCORE * is_upright
    second, best = np.argsort(scores)[-2:]

    to_world = from_matvec(axes * signs[best], centre)
    agrees_with_head = world_to_head is not None and is_upright[best]
    is_certain = agrees_with_head or scores[best] - scores[second] > _CLEAR_MARGIN
    return Pose(to_world, moments[1] * signs[best, 1], bool(is_upright[best]), bool(is_certain))
