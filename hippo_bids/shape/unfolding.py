"""Sampling images at the vertices of a surface, away from the hippocampus's boundary."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np
from scipy import ndimage
from scipy.spatial import KDTree

from hippo_bids.core.image import CUBE_CORNERS, Array, Image
from hippo_bids.core.maps import ScalarMap
from hippo_bids.core.regions import Segmentation
from hippo_bids.core.surfaces import VertexMap
from hippo_bids.imaging.mesh import TINY, dot, length
from hippo_bids.imaging.resample import sample
from hippo_bids.shape.model import ShapeModel
from hippo_bids.shape.rectangle import COLUMNS, ROWS

_CORE_FRACTIONS = np.linspace(-0.5, 0.5, 7)
_MARGIN_MM = 1.0
_FACE_FRACTIONS = np.array([0.7, 0.8, 0.9])
# A voxel outside the hippocampus counts only where none inside it is near.
_OUTSIDE_WEIGHT = 1e-6
_LEAST_COVERAGE = 0.5
_VOTE_BLUR_CELLS = 2.0


def core_points(model: ShapeModel) -> Array:
    """World points (samples, vertices, 3) along the inner halves of both spokes.

    One that lies within 1 mm of the boundary, as at the rim, is moved to the nearest that does not.
    """
    points = model.along_spokes(_CORE_FRACTIONS).reshape(-1, 3)
    boundary = model.boundary
    nearest = KDTree(boundary.points, 32, balanced_tree=False).query(points)[1]
    offsets = boundary.points[nearest] - points
    depths = length(offsets) * np.sign(dot(offsets, boundary.normals[nearest]))
    is_deep = depths >= min(_MARGIN_MM, np.median(depths))
    deep = points[is_deep]
    points[~is_deep] = deep[KDTree(deep, 32, balanced_tree=False).query(points[~is_deep])[1]]
    return model.to_world(points).reshape(len(_CORE_FRACTIONS), -1, 3)


def face_points(model: ShapeModel, side: int) -> Array:
    """World points (samples, vertices, 3) just beneath the superior (1) or inferior (−1) face."""
    points = model.along_spokes(side * _FACE_FRACTIONS)
    return model.to_world(points).reshape(len(_FACE_FRACTIONS), -1, 3)


class Sampler:
    """Averages maps over points (samples, vertices, 3), by linear interpolation.

    Voxels whose centres lie outside ``mask`` are left out. A vertex is NaN where less than half of
    what it would average is known; NaN voxels and the space beyond the image are unknown.
    """

    def __init__(self, points_mm: Array, mask: Image) -> None:
        self._points = points_mm
        self._mask = mask.with_data((mask.data != 0).astype(np.uint8)).canonical()
        self._stencils: dict[tuple[object, ...], tuple[Array, Array]] = {}

    def _stencil(self, image: Image) -> tuple[Array, Array]:
        """Flat voxel indices and weights, both (8 · samples, vertices); −1 is beyond the image."""
        grid, shape = image.grid, np.array(image.grid.shape)
        indices = grid.to_voxel(self._points)
        in_view = np.all((indices >= -0.5) & (indices < shape - 0.5), axis=-1)
        voxels = np.floor(indices).astype(int) + CUBE_CORNERS[:, None, None]
        weights = np.prod(1 - np.abs(voxels - indices), axis=-1)
        flat = np.ravel_multi_index(tuple(np.moveaxis(voxels, -1, 0)), grid.shape, mode="clip")
        used, place = np.unique(flat, return_inverse=True)
        centres = grid.to_world(np.column_stack(np.unravel_index(used, grid.shape)))
        is_inside = sample(self._mask, centres, fill=0)[place] >= 0.499
        weights *= np.where(is_inside | ~in_view, 1.0, _OUTSIDE_WEIGHT)
        count = self._points.shape[1]
        return np.where(in_view, flat, -1).reshape(-1, count), weights.reshape(-1, count)

    def __call__(self, image: Image) -> Array:
        image = image.canonical()
        key = (image.grid.shape, image.affine.tobytes())
        if key not in self._stencils:
            self._stencils[key] = self._stencil(image)
        voxels, weights = self._stencils[key]
        values = image.data.ravel()[voxels]
        is_known = np.isfinite(values) & (voxels >= 0)
        known = (weights * is_known).sum(axis=0)
        is_covered = (known > 0) & (known >= _LEAST_COVERAGE * weights.sum(axis=0))
        total = (weights * np.where(is_known, values, 0)).sum(axis=0)
        return np.where(is_covered, total / np.maximum(known, TINY**2), np.nan)


def unfold_map(model: ShapeModel, image: Image, mask: Image) -> Array:
    """Sample a volumetric map onto the model's grid.

    The value at a grid point is the mean along the inner half of both spokes. To limit partial
    volume effects, samples lie at least 1 mm inside the boundary (less in a very thin mask).

    Parameters
    ----------
    model
        The fitted shape model.
    image
        A 3D map on any grid, in the same world coordinates as ``mask``. NaN marks unknown values.
    mask
        The mask to which the model was fitted. Voxels outside it are not used.

    Returns
    -------
    Array
        The map (129, 49), in the units of ``image``. It is NaN where less than half of the samples
        are known.
    """
    return Sampler(core_points(model), mask)(image).reshape(model.medial.shape[:2])


def commonest_label(
    points_mm: Array, labels: Image, names: Mapping[int, str], mask: Image
) -> Array:
    """At each vertex of the grid, the majority label of the nearby points (samples, vertices, 3).

    A point takes the label of the mask's nearest voxel. Numbers that share a name become the first
    of them.
    """
    voxels = np.argwhere(mask.data)
    nearest = KDTree(mask.grid.to_world(voxels)).query(points_mm)[1]
    found = labels.data[tuple(voxels.T)][nearest]
    first_number = {name: number for number, name in reversed(list(names.items()))}
    votes: dict[int, Array] = {}
    for number in np.unique(found).tolist():
        key = first_number[names[number]] if number in names else 0
        votes[key] = votes.get(key, 0) + (found == number).mean(axis=0).reshape(ROWS, COLUMNS)
    blurred = ndimage.gaussian_filter(list(votes.values()), _VOTE_BLUR_CELLS, axes=(1, 2))
    return np.array(list(votes), np.int32)[blurred.argmax(axis=0).ravel()]


def sample_maps(
    maps: Sequence[ScalarMap], points_mm: Array, segmentation: Segmentation
) -> list[VertexMap]:
    sampler = Sampler(points_mm, segmentation.mask)
    return [
        VertexMap(item.metric, item.unit, sampler(item.surface_image or item.image), item.acq)
        for item in maps
        if item.hemi == segmentation.hemi
    ]
