"""The layers of a hippocampus, from every scan of a visit that is fine enough to show them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np
from nibabel.affines import from_matvec
from scipy import ndimage, special
from scipy.spatial.transform import Rotation

from hippo_bids.anatomy.layer_box import (
    LAYER_SHAPE,
    LAYER_VOXEL_MM,
    LAYERS,
    LAYERS_CENTRE_MM,
    VOXEL_TO_LAYER,
    layer_grid,
    network_inputs,
)
from hippo_bids.anatomy.weights import LAYERS_WEIGHTS, run_network
from hippo_bids.core.box import window_around
from hippo_bids.core.image import Array, Grid, Image, transform_points
from hippo_bids.imaging.masks import largest_piece
from hippo_bids.imaging.resample import sample

# Each view is turned and shifted by these signs.
_VIEW_SIGNS = np.array([[1, 1, 1], [1, -1, -1], [-1, 1, -1], [-1, -1, 1]])
_VIEW_TURN_DEGREES, _VIEW_SHIFT_MM = 3.0, 0.25
_MOST_CENTRINGS, _CENTRED_MM = 3, 1.0
# Zeros in blocks of at least this many voxels a side are padding or stripped, and not tissue.
_BLANK_VOXELS = 5
_LEAST_MEASURED = 0.05
_FADE_MM = 1.5
# HippUnfold's numbers.
SRLM, CYST = 7, 8


@dataclass(frozen=True, eq=False)
class FineScan:
    """A T1w or T2w whose voxels are fine enough to show the layers of the hippocampus.

    Attributes
    ----------
    image
        The 3D scan, aligned with the one that is segmented. It may cover only part of the head.
    is_t2w
        Whether white matter is darker than grey matter.
    """

    image: Image
    is_t2w: bool

    @property
    def weight(self) -> float:
        """Its weight where scans overlap: more for finer voxels, and double for a T2w."""
        first, second, third = np.maximum(np.sort(self.image.grid.voxel_size_mm), LAYER_VOXEL_MM)
        return float((1 + self.is_t2w) / (first * second * np.sqrt(third)))


@dataclass(frozen=True, eq=False)
class LayerView:
    """One prediction: logits of ``LAYERS`` on ``grid``, and of the subfields at 1 mm.

    ``reach`` falls from 1 to 0 at the edge of the scan.
    """

    grid: Grid
    layers: Array
    subfields: Array
    reach: Array

    @cached_property
    def found_voxels(self) -> Array:
        """Those of the largest component that is not background."""
        is_found = (self.layers[1:].max(axis=0) > self.layers[0]) & (self.reach > 0)
        return np.argwhere(largest_piece(is_found))


def _smoothed_for_box(scan: FineScan, layer_to_world: Array) -> FineScan:
    """The part around the box, blurred where its voxels are finer than the network's."""
    window = window_around(scan.image.grid, layer_grid(layer_to_world).corners_mm(), 12.0)
    image = scan.image.crop(window)
    if not image.data.size:
        return scan
    sigma_voxels = 0.42 * np.sqrt(
        np.maximum((LAYER_VOXEL_MM / image.grid.voxel_size_mm) ** 2 - 1, 0)
    )
    blurred = ndimage.gaussian_filter(image.data.astype(np.float32), sigma_voxels)
    return FineScan(image.with_data(blurred * (image.data != 0)), scan.is_t2w)


@cache
def _offsets_mm() -> Array:
    """Made at first use, so that a visit without a fine scan does not pay for it."""
    return Grid(LAYER_SHAPE, VOXEL_TO_LAYER).points_mm().astype(np.float32)


def _as_channels(fine: Array) -> Array:
    """(channel, x, y, z) to (8 × channel, x/2, y/2, z/2)."""
    count, x, y, z = fine.shape
    parts = fine.reshape(count, x // 2, 2, y // 2, 2, z // 2, 2).transpose(0, 2, 4, 6, 1, 3, 5)
    return parts.reshape(8 * count, x // 2, y // 2, z // 2)


def _as_voxels(coarse: Array) -> Array:
    """The inverse of ``_as_channels``."""
    _, x, y, z = coarse.shape
    parts = coarse.reshape(-1, 2, 2, 2, x, y, z).transpose(0, 4, 1, 5, 2, 6, 3)
    return parts.reshape(-1, 2 * x, 2 * y, 2 * z)


def predict_layer_view(scan: FineScan, layer_to_world: Array) -> LayerView | None:
    """None if the scan hardly reaches into the box."""
    grid = layer_grid(layer_to_world)
    points_mm = transform_points(layer_to_world, _offsets_mm())
    box = sample(scan.image, points_mm, order=3)
    is_blank = (sample(scan.image, points_mm, order=0, fill=0) == 0).astype(np.uint8)
    is_blank = ndimage.maximum_filter(
        ndimage.minimum_filter(is_blank, _BLANK_VOXELS), _BLANK_VOXELS
    )
    measured = np.isfinite(box) & (is_blank == 0)
    if measured.mean() < _LEAST_MEASURED:
        return None
    image, places = network_inputs(np.nan_to_num(box), measured, scan.is_t2w, _offsets_mm())
    prediction = run_network(LAYERS_WEIGHTS, np.concatenate([_as_channels(image), places]))
    width = 2 * round(_FADE_MM / LAYER_VOXEL_MM) + 1
    reach = (2 * ndimage.uniform_filter(measured.astype(np.float32), width) - 1).clip(0) * measured
    count = 8 * len(LAYERS)
    return LayerView(grid, _as_voxels(prediction[:count]), prediction[count:], reach)


def _centre_on_layers(scan: FineScan, layer_to_world: Array) -> Array:
    """Move the box onto the network's own prediction, unless the scan cuts that off."""
    for _ in range(_MOST_CENTRINGS):
        view = predict_layer_view(scan, layer_to_world)
        if view is None or not (found := view.found_voxels).size:
            break
        if np.mean(view.reach[tuple(found.T)] < 0.9) > 0.01:
            break
        step_mm = transform_points(VOXEL_TO_LAYER, found.mean(axis=0)) - LAYERS_CENTRE_MM
        layer_to_world = layer_to_world @ from_matvec(np.eye(3), step_mm)
        if np.linalg.norm(step_mm) < _CENTRED_MM:
            break
    return layer_to_world


def _read_views(views: Sequence[LayerView], points_mm: Array) -> tuple[Array, Array]:
    total, weights = np.zeros((9, len(points_mm)), np.float32), np.zeros(len(points_mm), np.float32)
    for view in views:
        voxels = view.grid.to_voxel(points_mm).T
        reach = ndimage.map_coordinates(view.reach, voxels, order=1)
        layers, subfields = (
            special.softmax(
                [
                    ndimage.map_coordinates(channel, at, order=1, mode="nearest")
                    for channel in logits
                ],
                axis=0,
            )
            for logits, at in ((view.layers, voxels), (view.subfields, (voxels - 0.5) / 2))
        )
        total += reach * np.vstack([layers[:1], layers[1] * subfields, layers[2:]])
        weights += reach
    return total / np.maximum(weights, 1e-12), weights / max(len(views), 1)


@dataclass(frozen=True, eq=False)
class LayerPrediction:
    """The views of the layers network for one hippocampus in one scan."""

    scan: FineScan
    views: Sequence[LayerView]

    @property
    def found_mm(self) -> Array:
        return np.vstack([view.grid.to_world(view.found_voxels) for view in self.views])

    def at(self, points_mm: Array) -> tuple[Array, Array]:
        """The probabilities (9, n) of the labels at points (n, 3), and the scan's reach there."""
        return _read_views(self.views, points_mm)


def find_layers_in(scan: FineScan, layer_to_world: Array) -> LayerPrediction:
    """Centre the box on a first prediction, then predict four views, if the scan reaches it."""
    scan = _smoothed_for_box(scan, layer_to_world)
    layer_to_world, views = _centre_on_layers(scan, layer_to_world), []
    for signs in _VIEW_SIGNS:
        turn = Rotation.from_rotvec(_VIEW_TURN_DEGREES * signs, degrees=True).as_matrix()
        pose = layer_to_world @ from_matvec(turn, _VIEW_SHIFT_MM * np.roll(signs, 1))
        views.append(predict_layer_view(scan, pose))
    return LayerPrediction(scan, [view for view in views if view is not None])
