"""Subfields by HippUnfold's definitions: from fine scans where they reach, else from the prior."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from nibabel.affines import from_matvec
from scipy import ndimage, special

from hippo_bids.anatomy.layers import CYST, LayerPrediction
from hippo_bids.anatomy.network import View
from hippo_bids.anatomy.segment import Hippocampus, harden
from hippo_bids.core.image import Array, Grid, Image
from hippo_bids.core.regions import SUBFIELDS, Segmentation
from hippo_bids.imaging.masks import largest_piece
from hippo_bids.imaging.resample import filled, resample_labels

# The voxels of the finer labels, with and without a scan that shows the layers.
_SEEN_VOXEL_MM, _PRIOR_VOXEL_MM = 0.36, 0.5
_MARGIN_MM = 1.5


@dataclass(frozen=True, eq=False)
class _Cells:
    """The voxels of ``grid`` that are ``near`` the subfields, each divided into ``parts``."""

    grid: Grid
    near: Array
    parts: Array

    @classmethod
    def around(cls, mask: Image, found_mm: Array, voxel_mm: float) -> _Cells:
        found = np.rint(mask.grid.to_voxel(found_mm)).astype(int)
        margin = np.ceil(_MARGIN_MM / mask.grid.voxel_size_mm - 0.01).astype(int)
        first = np.minimum(found.min(axis=0) - margin - 1, 0)
        last = np.maximum(found.max(axis=0) + margin + 2, mask.data.shape)
        grid = Grid(tuple(last - first), mask.grid.affine_from(first))
        near = np.zeros(grid.shape, bool)
        near[tuple((found - first).T)] = True
        near = ndimage.maximum_filter(near, 2 * margin - 1) | ndimage.binary_dilation(near)
        return cls(grid, near, np.maximum(np.rint(grid.voxel_size_mm / voxel_mm), 1).astype(int))

    @property
    def fine_grid(self) -> Grid:
        to_coarse = from_matvec(np.diag(1 / self.parts), 0.5 / self.parts - 0.5)
        return Grid(tuple(self.parts * self.grid.shape), self.grid.affine @ to_coarse)

    @property
    def fine_voxels(self) -> Array:
        """(cell × part, 3), cell by cell."""
        steps = np.indices(self.parts.tolist()).reshape(3, -1).T
        return (np.argwhere(self.near)[:, None] * self.parts + steps).reshape(-1, 3)

    def by_cell(self, values: Array) -> Array:
        return values.reshape(*values.shape[:-1], -1, self.parts.prod()).mean(axis=-1)


def _prior_probabilities(views: Sequence[View], points_mm: Array) -> Array:
    """(9, n), by HippUnfold's numbers; at 1 mm there is no cyst."""
    channels = range(len(views[0].logits))
    background = 20.0 * np.equal(channels, 0)[:, None]
    predictions = [
        special.softmax(view.logits_at(points_mm, channels, background), 0) for view in views
    ]
    return np.vstack([np.mean(predictions, axis=0), np.zeros(len(points_mm), np.float32)])


def found_by_prior(views: Sequence[View]) -> Array:
    """The points (n, 3) that the subfield network gives to some subfield."""
    return np.vstack([v.grid.to_world(np.argwhere(v.logits.argmax(axis=0) > 0)) for v in views])


def _fused(
    prior: Sequence[View], predictions: Sequence[LayerPrediction], points_mm: Array
) -> tuple[Array, Array]:
    """The labels' probabilities (9, n), and how far each point is seen in a fine scan, 0 to 1."""
    total = np.zeros((CYST + 1, len(points_mm)), np.float32)
    weights, seen = np.zeros((2, len(points_mm)), np.float32)
    for prediction in predictions:
        probabilities, reach = prediction.at(points_mm)
        total += prediction.scan.weight * reach * probabilities
        weights += prediction.scan.weight * reach
        seen = np.maximum(seen, reach)
    total *= seen / np.maximum(weights, 1e-12)
    unseen = seen < 0.999
    total[:, unseen] += (1 - seen[unseen]) * _prior_probabilities(prior, points_mm[unseen])
    return total, seen


def _is_attached(cells: _Cells, tissue: Array) -> Array:
    """Whether each cell is in the largest component of the prediction, or on its edge."""
    inside = np.zeros(cells.grid.shape, bool)
    inside[cells.near] = tissue > 0.3
    largest = largest_piece(inside)
    return (largest | (ndimage.maximum_filter(largest, 3) & ~inside))[cells.near]


def _label_image(grid: Grid, voxels: Array, probabilities: Array) -> Image:
    labels = np.zeros(grid.shape, np.uint8)
    is_cyst = probabilities[CYST] > 0.5
    labels[tuple(voxels.T)] = np.where(is_cyst, CYST, harden(probabilities[:CYST]))
    return Image(labels, grid.affine)


def with_subfields(
    found: Hippocampus, prior: Sequence[View], predictions: Sequence[LayerPrediction]
) -> Hippocampus:
    """``found`` with its subfields, which reach beyond its mask, and their volumes.

    ``prior`` are views of the 1 mm subfield network. The mask, its parts and their volumes stay.
    """
    side = found.segmentation
    found_mm = [found_by_prior(prior), side.mask.grid.to_world(np.argwhere(side.mask.data))[:1]]
    found_mm += [prediction.found_mm for prediction in predictions]
    cells = _Cells.around(
        side.mask, np.vstack(found_mm), _SEEN_VOXEL_MM if predictions else _PRIOR_VOXEL_MM
    )
    fine, voxels = cells.fine_grid, cells.fine_voxels
    probabilities, seen = _fused(prior, predictions, fine.to_world(voxels))
    is_attached = _is_attached(cells, cells.by_cell(1 - probabilities[0]))
    probabilities[1:] *= is_attached.repeat(cells.parts.prod())
    probabilities[0] = 1 - probabilities[1:].sum(axis=0)
    layers = _label_image(fine, voxels, probabilities)
    coarse = _label_image(cells.grid, np.argwhere(cells.near), cells.by_cell(probabilities))
    names = SUBFIELDS | ({CYST: "Cyst"} if predictions else {})
    volumes_mm3 = probabilities[1:].sum(axis=1, dtype=float) * fine.voxel_volume_mm3

    def on_grid_of(labels: Image) -> Segmentation:
        mask = resample_labels(side.mask, labels.grid)
        parts = side.parts and resample_labels(side.parts, labels.grid)
        return Segmentation(side.hemi, mask, labels, names, parts)

    tissue = coarse.data * (coarse.data != CYST)
    spread = resample_labels(coarse.with_data(filled(tissue, tissue > 0)), side.mask.grid)
    whole, *parts = found.volumes_mm3.items()
    return replace(
        found,
        segmentation=on_grid_of(layers if predictions else coarse),
        volumes_mm3=dict([whole, *zip(names.values(), volumes_mm3.tolist(), strict=False), *parts]),
        outline=replace(side, labels=spread.with_data(spread.data * side.mask.data)),
        layers=layers,
        seen=float(np.average(seen, weights=1 - probabilities[0] + 1e-9)),
    )
