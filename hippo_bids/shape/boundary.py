"""From voxels to a smooth boundary mesh with the topology of a sphere."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import ndimage, sparse
from scipy.sparse import csgraph
from skimage.measure import marching_cubes

from hippo_bids.core.image import Array, Image, transform_points
from hippo_bids.imaging.interpolation import sample_cubic
from hippo_bids.imaging.mesh import Mesh, ShapeError, length

_BLUR_VOXELS = 0.8
_SPACING_RANGE_MM = (0.2, 0.55)
_MARGIN_SAMPLES = 5
_REPAIR_ROUNDS = 14
_FEWEST_SLICES = 8
# Values are kept at least this far from zero, so that no triangle is vanishingly small.
_LEVEL_GAP = 0.004


@dataclass(frozen=True, eq=False)
class Boundary:
    """A mesh, and the level-set function (positive inside) whose zero level it is."""

    mesh: Mesh
    field: Image
    repaired_handles: int

    def level(self, points: Array) -> Array:
        indices = self.field.grid.to_voxel(points).T
        return ndimage.map_coordinates(self.field.data, indices, order=1, mode="nearest")


def _upsampling_factor(data: Array, axis: int) -> float:
    """How often each slice is repeated, in a label that was upsampled by nearest neighbour."""
    others = tuple(other for other in range(3) if other != axis)
    runs = np.diff(np.flatnonzero(np.diff(data, axis=axis).any(axis=others)))
    if len(runs) < _FEWEST_SLICES:
        return 1.0
    usual = runs[runs <= runs.min() + 1]
    return float(usual.mean()) if len(usual) > 0.8 * len(runs) and usual.mean() > 1.25 else 1.0


def _smooth_field(mask: Image, to_world: Array) -> Image:
    """The smoothed mask as a level-set function, on an isotropic grid along the frame's axes."""
    voxel_mm = mask.grid.voxel_size_mm
    step_mm = voxel_mm * [_upsampling_factor(mask.data, axis) for axis in range(3)]
    sigma = _BLUR_VOXELS * np.maximum(step_mm, _SPACING_RANGE_MM[0]) / voxel_mm
    margin = int(4 * sigma.max())
    blurred = ndimage.gaussian_filter(np.pad(mask.data, margin).astype(np.float32), sigma)
    # Blurring alone shrinks whatever is convex; adding back what it removed halves that.
    smooth = 2 * blurred - ndimage.gaussian_filter(blurred, sigma) - 0.5

    spacing = np.clip(step_mm.prod() ** (1 / 3), *_SPACING_RANGE_MM)
    voxel_to_frame = np.linalg.inv(to_world) @ mask.affine
    points = transform_points(voxel_to_frame, np.argwhere(mask.data))
    reach = _MARGIN_SAMPLES + step_mm.max() / spacing
    first = np.floor(points.min(axis=0) / spacing - reach)
    shape = np.ceil(points.max(axis=0) / spacing + reach) - first + 1
    affine = np.diag([spacing, spacing, spacing, 1])
    affine[:3, 3] = first * spacing
    to_voxel = np.linalg.inv(voxel_to_frame) @ affine
    to_voxel[:3, 3] += margin
    indices = np.moveaxis(np.indices(shape.astype(int)), 0, -1)
    return Image(sample_cubic(Image(smooth, np.linalg.inv(to_voxel)), indices, fill=-0.5), affine)


def _outer_surface(field: Image) -> Mesh:
    """The isosurface that encloses the largest volume; other pieces and cavities are left out."""
    data = np.copysign(np.maximum(np.abs(field.data), _LEVEL_GAP), field.data)
    if data.max() < 0:
        raise ShapeError("the label is nowhere thicker than a voxel")
    indices, triangles, _, _ = marching_cubes(data, 0.0, gradient_direction="ascent")
    mesh = Mesh(field.grid.to_world(indices), triangles.astype(np.int64))
    piece = csgraph.connected_components(mesh.adjacency, directed=False)[1][triangles[:, 0]]
    volumes = np.bincount(piece, mesh.area_vectors[:, 0] * mesh.points[triangles, 0].mean(axis=1))
    return mesh.select(piece == volumes.argmax())[0]


def _handles(mesh: Mesh) -> Array:
    """Points on each handle: the edges in neither a shortest-path tree nor its dual cotree.

    Erickson and Whittlesey 2005, Greedy optimal homotopy and homology generators.
    """
    start, end = mesh.edges.T
    lengths = mesh.edge_matrix(length(mesh.points[start] - mesh.points[end]))
    distance, parent = csgraph.dijkstra(lengths, indices=0, return_predecessors=True)
    keys = np.minimum(start, end) * len(mesh.points) + np.maximum(start, end)
    one, other = np.argsort(keys).reshape(-1, 2).T
    spare = (parent[start[one]] != end[one]) & (parent[end[one]] != start[one])
    one, other = one[spare], other[spare]
    # Ranks as weights, longest loop first, so that the cotree's weights name its edges.
    order = np.argsort(-distance[start[one]] - distance[end[one]])
    one, other = one[order], other[order]
    shape = (len(mesh.triangles),) * 2
    dual = sparse.csr_array((np.arange(len(one)) + 1.0, (one // 3, other // 3)), shape=shape)
    in_cotree = np.isin(np.arange(len(one)) + 1, csgraph.minimum_spanning_tree(dual).data)
    return mesh.points[start[one[~in_cotree]]]


def _blur_near(field: Image, points: Array, sigma_samples: float) -> Image:
    data = field.data.copy()
    reach = int(6 * sigma_samples)
    for centre in np.rint(field.grid.to_voxel(points)).astype(int):
        window = tuple(
            slice(max(1, c - reach), min(size - 1, c + reach + 1))
            for c, size in zip(centre, data.shape, strict=True)
        )
        squared = sum((axis - c) ** 2 for axis, c in zip(np.ogrid[window], centre, strict=True))
        blend = np.exp(-squared / (2 * (1.8 * sigma_samples) ** 2))
        data[window] += blend * (
            ndimage.gaussian_filter(data[window], sigma_samples) - data[window]
        )
    return field.with_data(data)


def extract_boundary(mask: Image, to_world: Array) -> Boundary:
    """The boundary of a label in the frame ``to_world``.

    Topological defects are removed by local smoothing, which closes tunnels and breaks thin
    bridges.
    """
    field = _smooth_field(mask, to_world)
    most_handles = 0
    for attempt in range(_REPAIR_ROUNDS):
        mesh = _outer_surface(field)
        euler_number = len(mesh.points) - len(mesh.triangles) // 2
        if euler_number == 2:
            return Boundary(mesh, field, most_handles)
        most_handles = max(most_handles, 1 - euler_number // 2)
        field = _blur_near(field, _handles(mesh), 1.2 * 1.17**attempt)
    raise ShapeError("the label has a tunnel that is too large to repair")
