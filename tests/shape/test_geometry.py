"""The geometric tools against closed forms."""

import numpy as np
import pytest
from scipy.interpolate import NdBSpline
from scipy.spatial import ConvexHull

from hippo_bids.core import Grid, Image
from hippo_bids.imaging.intersections import intersecting_triangles
from hippo_bids.imaging.mesh import Mesh, length
from hippo_bids.shape import ShapeError, rectangle
from hippo_bids.shape.boundary import extract_boundary
from hippo_bids.shape.fold import cut_at_fold
from hippo_bids.shape.raster import voxelise
from hippo_bids.shape.rebuild import INFERIOR, SUPERIOR, flipped_triangles, rebuild_boundary
from hippo_bids.shape.sheet import Sheet


def ball(radius=7.0):
    offsets = np.moveaxis(np.indices((22, 22, 22)), 0, -1) - [10.4, 10.7, 10.2]
    return Image(length(offsets) < radius, np.eye(4))


def volume(mesh):
    return np.sum(mesh.area_vectors * mesh.points[mesh.triangles[:, 0]]) / 3


def test_a_ball_keeps_its_radius_and_faces_outwards():
    mesh = extract_boundary(ball(), np.eye(4)).mesh
    assert np.cbrt(volume(mesh) * 3 / (4 * np.pi)) == pytest.approx(7, abs=0.05)
    assert mesh.areas.sum() == pytest.approx(4 * np.pi * 7**2, rel=0.02)


def test_tunnels_and_cavities_are_repaired_where_they_are():
    damaged = ball()
    damaged.data[10:12, 10:12, :] = False
    damaged.data[5:8, 9:12, 9:12] = False
    boundary = extract_boundary(damaged, np.eye(4))
    assert boundary.repaired_handles >= 1
    assert len(boundary.mesh.points) - len(boundary.mesh.triangles) / 2 == 2
    assert np.ptp(boundary.mesh.points[:, 1]) == pytest.approx(14, abs=0.5)


def test_repeated_voxels_give_the_same_boundary():
    coarse = ball()
    affine = np.diag([0.5, 0.5, 0.5, 1])
    affine[:3, 3] = -0.25
    fine = Image(np.kron(coarse.data, np.ones((2, 2, 2), bool)), affine)
    first, second = (extract_boundary(label, np.eye(4)) for label in (coarse, fine))
    assert np.abs(first.level(second.mesh.points)).max() < 0.03


def test_cutting_ignores_islands():
    mesh = extract_boundary(ball(), np.eye(4)).mesh
    height = mesh.points[:, 2] - 10.2
    faces = cut_at_fold(mesh, np.where(np.abs(height) > 6, -height, height))
    assert np.abs(faces.fold[:, 2] - 10.2).max() < 0.05
    assert faces.superior.mesh.areas.sum() == pytest.approx(mesh.areas.sum() / 2, rel=0.02)
    np.testing.assert_array_equal(faces.fold, faces.inferior.mesh.points[faces.inferior.rim])
    with pytest.raises(ShapeError):
        cut_at_fold(mesh, np.ones(len(height)))


def test_voxelising_agrees_with_the_half_spaces_of_a_hull():
    hull = ConvexHull(np.random.default_rng(0).uniform(-3, 16, (30, 3)))
    grid = Grid((12, 14, 13), np.diag([1.1, -1, 0.9, 1]) + 13 * np.eye(4, k=2) * [0, 0, 0, 1])
    expected = (grid.points_mm() @ hull.equations[:, :3].T + hull.equations[:, 3] < 0).all(axis=-1)
    np.testing.assert_array_equal(voxelise(Mesh(hull.points, hull.simplices), grid).data, expected)


def test_a_disk_with_even_corners_maps_to_a_square(monkeypatch):
    monkeypatch.setattr(rectangle, "_END_HALF_SHARES", (0.125, 0.12))
    knots = np.array([-9.0, -9, 9, 9])
    plane = Sheet(NdBSpline((knots, knots), np.zeros((2, 2)), 1))
    turns = np.linspace(0, 2 * np.pi, 400, endpoint=False)
    mapped = rectangle.conformal_rectangle(7 * np.c_[np.cos(turns), np.sin(turns)], plane, 0.0)
    grid = mapped.at_grid(mapped.flat, mapped.mesh)
    assert mapped.rows[-1] == pytest.approx(1, abs=0.03)
    np.testing.assert_allclose(grid[:, 24, 0], np.linspace(-7, 7, len(grid)), atol=0.02)
    np.testing.assert_allclose(grid[:, 24, 1], 0, atol=0.02)


@pytest.mark.parametrize(
    ("other", "crosses"),
    [([3, 4, 5], True), ([0, 3, 4], True), ([3, 5, 6], False), ([0, 1, 3], False)],
)
def test_intersections_of_two_triangles(other, crosses):
    points = [[0, 0, 0], [4, 0, 0], [0, 4, 0], [1, 1, 1], [1, 1.2, -1], [6, 5, 1], [0, 3, 2]]
    mesh = Mesh(np.array(points, float), np.array([[0, 1, 2], other]))
    assert intersecting_triangles(mesh).tolist() == [crosses, crosses]


def test_a_tilted_plane_does_not_intersect_itself():
    rng = np.random.default_rng(0)
    plane = np.moveaxis(np.indices((rectangle.ROWS, rectangle.COLUMNS, 1)), 0, -1)
    points = (plane + rng.uniform(-0.2, 0.2, plane.shape) * [1, 1, 0]) @ rng.normal(size=(3, 3))
    assert not intersecting_triangles(rectangle.grid_mesh(points + 30)).any()


def test_tangled_tips_are_found_and_relaxed(model):
    tips = model.tips.copy()
    tips[SUPERIOR[60, 20]] = tips[INFERIOR[60, 20]] - [0.1, 0.1, 1]
    tips[SUPERIOR[90, [20, 22]]] = tips[SUPERIOR[90, [22, 20]]]
    tangled = Mesh(tips, model.boundary.triangles)
    assert flipped_triangles(tangled).any()
    assert intersecting_triangles(tangled).any()

    mended = rebuild_boundary(tips[SUPERIOR], tips[INFERIOR])
    assert not flipped_triangles(mended).any()
    assert not intersecting_triangles(mended).any()
    assert np.mean(length(mended.points - model.tips) > 0) < 0.01
