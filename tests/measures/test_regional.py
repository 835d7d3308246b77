import math

import numpy as np
import pytest
from nibabel.affines import from_matvec
from scipy.spatial.transform import Rotation

from hippo_bids.core import Grid, Image, ScalarMap, Segmentation
from hippo_bids.measures import summarise_maps


@pytest.fixture
def segmentation():
    labels = np.zeros((20, 20, 20), np.int32)
    labels[4:8, 4:16, 4:16], labels[8:16, 4:16, 4:16] = 1, 2
    image = Image(labels, np.eye(4))
    return Segmentation("L", image.with_data(labels > 0), image, {1: "Sub", 2: "CA1"})


def rows_of(image, segmentation):
    rows = summarise_maps([ScalarMap("x", "mm", "L", image)], segmentation)
    return {row.region: row for row in rows}


def test_on_one_grid_it_is_the_plain_mean(segmentation):
    data = np.random.default_rng(0).normal(size=(20, 20, 20))
    row, voxels = rows_of(Image(data, np.eye(4)), segmentation)["CA1"], data[8:16, 4:16, 4:16]
    assert (row.value, row.sd) == pytest.approx((voxels.mean(), voxels.std()))
    assert (row.n, row.coverage) == (voxels.size, 1)


@pytest.mark.parametrize("voxel_size_mm", [(0.3, 0.3, 1.0), (2.0, 2.0, 2.0)])
def test_mean_of_a_ramp_on_an_oblique_grid_is_its_value_at_the_centre(segmentation, voxel_size_mm):
    axes = Rotation.from_euler("yz", [17, 28], degrees=True).as_matrix() * voxel_size_mm
    shape = np.ceil(30 / np.array(voxel_size_mm)).astype(int)
    grid = Grid(tuple(shape), from_matvec(axes, 9.5 - axes @ shape / 2))
    rows = rows_of(Image(grid.points_mm()[..., 0], grid.affine), segmentation)
    assert rows["Sub"].value == pytest.approx(5.5, abs=0.03)
    assert rows["hippocampus"].value == pytest.approx(9.5, abs=0.03)


def test_every_voxel_of_a_finer_map_counts(segmentation):
    vessels = np.zeros((80, 80, 20))
    vessels[::4, ::4] = 1  # never at a label voxel's centre
    affine = from_matvec(np.diag([0.25, 0.25, 1]), [-0.375, -0.375, 0])
    assert rows_of(Image(vessels, affine), segmentation)["CA1"].value == pytest.approx(1 / 16)


def test_a_slab_and_nans_lower_coverage_and_not_the_mean(segmentation):
    slab = np.full((20, 20, 10), 3.0)
    slab[:8] = np.nan
    rows = rows_of(Image(slab, np.eye(4)), segmentation)
    assert (rows["CA1"].value, rows["CA1"].coverage) == (3, 0.5)
    assert math.isnan(rows["Sub"].value)
    assert (rows["Sub"].n, rows["Sub"].coverage) == (0, 0)


def test_a_map_of_the_other_side_is_not_summarised(segmentation):
    assert summarise_maps([ScalarMap("x", "1", "R", segmentation.mask)], segmentation) == []
