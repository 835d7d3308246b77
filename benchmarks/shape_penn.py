"""Table 2 of Gao et al. on the 0.2 mm Penn atlas; part of benchmarks/shape.py."""

from __future__ import annotations

import numpy as np
from common import real_data, show
from scipy import ndimage
from scipy.spatial import KDTree
from scipy.stats import spearmanr
from skimage.measure import marching_cubes

from hippo_bids.core.box import window_around
from hippo_bids.core.image import Array, Image, voxel_centres_mm
from hippo_bids.core.regions import dice
from hippo_bids.imaging.mesh import TINY, Mesh, dot, length, unit
from hippo_bids.io.formats.images import read_image, read_label_image
from hippo_bids.shape import fit_model
from hippo_bids.shape.lamellae import long_axis_coordinate
from hippo_bids.shape.quality import assess_fit
from hippo_bids.shape.raster import voxelise

# Dice, Q in mm, areal difference in mm² and curvedness error in 1/mm.
PAPER = {
    "whole": (0.9961, 0.0003, 1.2404, 0.0133),
    "head": (0.9959, 0.0002, 0.5217, 0.002),
    "head fold": (0.9934, 0.0003, 0.6414, 0.0024),
    "body": (0.998, 0.0004, 0.1076, 0.0679),
    "tail": (0.997, 0.0002, 0.2534, 0.0029),
    "tail tip": (0.9939, 0.0004, 0.3948, 0.0036),
}
CURVATURE_BLUR_MM = 0.5


def penn_label() -> Image:
    tissue = read_label_image(real_data() / "penn-ex-vivo/tpl-upenn_desc-hipptissue_dseg.nii.gz")
    mask = tissue.with_data(np.isin(tissue.data, [1, 2, 8]))
    return mask.crop(window_around(mask.grid, voxel_centres_mm(mask), 2.0))


def portions(points: Array, voxels: Array) -> dict[str, Array]:
    """Thirds of the label's extent in y; the head's medial half, and the tail's posterior half."""
    along = (voxels[:, 1].max() - points[..., 1]) / np.ptp(voxels[:, 1])
    head_x = voxels[voxels[:, 1] > voxels[:, 1].max() - np.ptp(voxels[:, 1]) / 3, 0]
    is_medial = points[..., 0] < (head_x.min() + head_x.max()) / 2
    return {
        "whole": np.ones(along.shape, bool),
        "head": along < 1 / 3,
        "head fold": (along < 1 / 3) & is_medial,
        "body": (along >= 1 / 3) & (along < 2 / 3),
        "tail": along >= 2 / 3,
        "tail tip": along >= 5 / 6,
    }


def true_surface(mask: Image) -> Mesh:
    """Marching cubes of the label, blurred just enough to lose the voxel steps."""
    blurred = ndimage.gaussian_filter(mask.data.astype(np.float32), 0.8)
    indices, triangles, _, _ = marching_cubes(blurred, 0.5, allow_degenerate=False)
    mesh = Mesh(mask.grid.to_world(indices), triangles)
    is_outward = dot(mesh.area_vectors, mesh.points[triangles[:, 0]]).sum() > 0
    return mesh if is_outward else Mesh(mesh.points, triangles[:, ::-1])


def distances(points: Array, mesh: Mesh) -> Array:
    """To the nearest of the triangles near each point: to its plane, or else to an edge."""
    nearby = KDTree(mesh.points[mesh.triangles].mean(axis=1)).query(points, 12)[1]
    corners = mesh.points[mesh.triangles[nearby]]
    edges, offsets = np.roll(corners, -1, axis=2) - corners, points[:, None, None] - corners
    along = (dot(offsets, edges) / (dot(edges, edges) + TINY)).clip(0, 1)
    to_edges = length(offsets - along[..., None] * edges).min(axis=2)
    normals = unit(mesh.area_vectors[nearby])
    is_over = (dot(np.cross(edges, offsets), normals[:, :, None]) > 0).all(axis=2)
    return np.where(is_over, np.abs(dot(offsets[:, :, 0], normals)), to_edges).min(axis=1)


def curvedness(mesh: Mesh) -> Array:
    """√((k₁² + k₂²) / 2) = √(2 H² − K)."""
    areas, smooth = mesh.vertex_areas + TINY, mesh.smoother(CURVATURE_BLUR_MM)
    mean = smooth(dot(mesh.laplacian() @ mesh.points, mesh.normals) / (2 * areas))
    gaussian = smooth(
        (2 * np.pi - np.bincount(mesh.triangles.ravel(), mesh.angles.ravel())) / areas
    )
    return np.sqrt(np.maximum(2 * mean**2 - gaussian, mean**2))


def penn_table() -> None:
    mask = penn_label()
    model = fit_model(mask, "R")
    rebuilt, truth = model.boundary_surface(), true_surface(mask)
    inside = voxelise(rebuilt, mask.grid).data
    voxels = voxel_centres_mm(mask)
    in_volume = portions(mask.grid.points_mm(), voxels)
    in_rebuilt, in_truth = portions(rebuilt.points, voxels), portions(truth.points, voxels)
    from_rebuilt, from_truth = distances(rebuilt.points, truth), distances(truth.points, rebuilt)
    curved_rebuilt, curved_truth = curvedness(rebuilt), curvedness(truth)

    print("\nPenn atlas (targets: Dice 0.99 whole, 0.985 in the head fold)")
    header = ("Dice", "Q, mm", "area, mm²", "curvedness, 1/mm")
    rows = [("", *(word for name in header for word in (name, "paper")), "mean, mm", "95%, mm")]
    for name, paper in PAPER.items():
        ours, true = in_rebuilt[name], in_truth[name]
        areas = rebuilt.vertex_areas[ours], truth.vertex_areas[true]
        figures = (
            dice(inside[in_volume[name]], mask.data[in_volume[name]]),
            np.linalg.norm(from_rebuilt[ours]) / ours.sum(),
            abs(areas[0].sum() - areas[1].sum()),
            abs(
                np.average(curved_rebuilt[ours], weights=areas[0])
                - np.average(curved_truth[true], weights=areas[1])
            ),
        )
        both_ways = np.concatenate([from_rebuilt[ours], from_truth[true]])
        beside = (figure for pair in zip(figures, paper, strict=True) for figure in pair)
        rows.append((name, *beside, both_ways.mean(), np.percentile(both_ways, 95)))
    show(rows)

    given = read_image(real_data() / "penn-ex-vivo/tpl-upenn_dir-AP_coords.nii.gz")
    coordinate = given.data[given.data > 0]
    u = long_axis_coordinate(model, given.grid.to_world(np.argwhere(given.data > 0)))
    show(
        [
            *vars(assess_fit(model, mask)).items(),
            ("u and HippUnfold's AP coordinate: Pearson r", np.corrcoef(u, coordinate)[0, 1]),
            ("Spearman r", spearmanr(u, coordinate)[0]),
            ("mean absolute difference", np.abs(u - coordinate).mean()),
        ]
    )
