"""Deforming the template's mesh to fit the pyramidal layer, subfield by subfield."""

from __future__ import annotations

import numpy as np
from scipy.spatial import KDTree

from hippo_bids.core.image import Array
from hippo_bids.sheet.layers import Layers, SheetError
from hippo_bids.sheet.template import load_sheet_template
from hippo_bids.sheet.warping import displace

# A point of the next subfield counts as this much farther away.
_RANK_STEP_MM = 3.0
_POSE_POINTS, _POSE_ROUNDS, _AFFINE_ROUNDS = 400, 5, 8
_LAYER_POINTS = 5000
_SCHEDULE_MM = (6.0,) * 5 + (3.5,) * 4 + (2.0,) * 4
_OVERSHOOT = 2.5
_PROPER_FLIPS = ((1, 1, 1), (1, -1, -1), (-1, 1, -1), (-1, -1, 1))


def _ranked(points_mm: Array, ranks: Array) -> Array:
    return np.column_stack([points_mm, _RANK_STEP_MM * ranks])


def _tree(points: Array) -> KDTree:
    return KDTree(points, balanced_tree=False, compact_nodes=False)


def _principal_frame(points_mm: Array) -> tuple[Array, Array, float]:
    variances, axes = np.linalg.eigh(np.cov(points_mm.T))
    return points_mm.mean(axis=0), axes * np.linalg.det(axes), float(np.sqrt(variances.sum()))


def _fit_affine(source: Array, target: Array, start: Array, rounds: int) -> tuple[float, Array]:
    """Symmetric iterative closest point; returns the error and the affine as a (4, 3) matrix."""
    design, in_target, matrix = (
        np.column_stack([source[:, :3], np.ones(len(source))]),
        _tree(target),
        start,
    )
    # Without this, a poor start flattens the template, and then fits anything.
    restraint = np.diag([1.0, 1, 1, 0]) * len(source)
    for _ in range(rounds):
        moved = np.column_stack([design @ matrix, source[:, 3]])
        (out_mm, outward), (back_mm, back) = in_target.query(moved), _tree(moved).query(target)
        rows, goals = np.vstack([design, design[back]]), np.vstack([target[outward], target])[:, :3]
        matrix = np.linalg.solve(rows.T @ rows + restraint, rows.T @ goals + restraint @ start)
    return float(np.mean(out_mm**2) + np.mean(back_mm**2)), matrix


def _place(source: Array, target: Array) -> Array:
    """The best affine, as a (4, 3) matrix. The specimen may have any orientation."""
    (centre, axes, size), (to_centre, to_axes, to_size) = map(
        _principal_frame, (source[:, :3], target[:, :3])
    )
    source, few = source[: 2 * _POSE_POINTS], target[: 2 * _POSE_POINTS]
    trials = []
    for flip in _PROPER_FLIPS:
        linear = (axes * flip) @ to_axes.T * to_size / size
        start = np.vstack([linear, to_centre - centre @ linear])
        trials.append(_fit_affine(source[:_POSE_POINTS], few[:_POSE_POINTS], start, _POSE_ROUNDS))
    return _fit_affine(source, few, min(trials, key=lambda t: t[0])[1], _AFFINE_ROUNDS)[1]


def match_template(layers: Layers) -> tuple[Array, Array]:
    """The template's surfaces (3, vertex, 3) after the affine, and after the deformation."""
    template = load_sheet_template()
    voxels = np.argwhere((layers.ranks > 0) & (layers.pyramidal > 0.5))
    voxels = np.random.default_rng(0).permutation(voxels)
    target = _ranked(layers.grid.to_world(voxels), layers.ranks[tuple(voxels.T)])
    in_target, pulling = _tree(target), target[:_LAYER_POINTS]
    filling, subfields = template.layer.sample(_LAYER_POINTS)
    ranks = layers.rank_of_subfield[subfields]
    matrix = _place(_ranked(filling, ranks), target)
    if np.linalg.det(matrix[:3]) <= 0:
        raise SheetError("the labels are folded like those of the other side")
    points = np.vstack([filling, *template.surfaces]) @ matrix[:3] + matrix[3]
    for sigma_mm in _SCHEDULE_MM:
        filling = points[:_LAYER_POINTS]
        ranked = _ranked(filling, ranks)
        nearest = _tree(ranked).query(pulling)[1]
        goals = np.vstack([target[in_target.query(ranked)[1]], pulling])[:, :3]
        pulled = np.vstack([filling, filling[nearest]])
        points = displace(points, pulled, _OVERSHOOT * (goals - pulled), sigma_mm)
    placed = template.surfaces @ matrix[:3] + matrix[3]
    return placed, points[_LAYER_POINTS:].reshape(template.surfaces.shape)
