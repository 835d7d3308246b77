"""The median, the core and the tissue-weighted mean."""

import numpy as np
import pytest

from hippo_bids.core import Image, ScalarMap, Segmentation
from hippo_bids.measures import summarise_maps

TISSUE_MD, FLUID_MD = 0.9e-3, 3e-3


def hippocampus_beside_fluid(fluid_mm, atrophy):
    """An elliptic rod with fluid above and beside it, and the MD of 2 mm voxels at b=1000."""
    x, y, z = (np.indices((64, 96, 64)) - np.array([31.2, 47.5, 32.3]).reshape(3, 1, 1, 1)) / 2
    width_mm, height_mm = np.array([7.5, 4.0]) * np.sqrt(1 - atrophy)

    def rod(margin_mm):
        across = (x / (width_mm + margin_mm)) ** 2 + (z / (height_mm + margin_mm)) ** 2
        return (across < 1) & (np.abs(y) < 19 + margin_mm)

    fluid = (rod(fluid_mm) & ~rod(0) & (z > -1.5)).reshape(16, 4, 24, 4, 16, 4).mean((1, 3, 5))
    b0 = 1 + 1.5 * fluid
    weighted = (1 - fluid) * np.exp(-1000 * TISSUE_MD) + 2.5 * fluid * np.exp(-1000 * FLUID_MD)
    coarse = np.diag([2.0, 2, 2, 1])
    coarse[:3, 3] = 0.75
    mask = Image(rod(0), np.diag([0.5, 0.5, 0.5, 1]))
    return Segmentation("L", mask, mask, {}), Image(np.log(b0 / weighted) / 1000, coarse)


@pytest.mark.parametrize("atrophy", [0, 0.35])
@pytest.mark.parametrize("fluid_mm", [2, 4])
def test_the_core_is_not_raised_by_the_fluid_that_raises_the_mean(fluid_mm, atrophy):
    side, md = hippocampus_beside_fluid(fluid_mm, atrophy)
    (row,) = summarise_maps([ScalarMap("md", "", "L", md)], side)
    assert row.value > 1.08 * TISSUE_MD
    assert row.core == pytest.approx(TISSUE_MD, rel=0.03)


def test_the_median_and_the_tissue_weighted_mean_are_numpys():
    values, fractions = np.random.default_rng(0).random((2, 7, 7, 7))
    mask = Image(np.ones(values.shape, bool), np.eye(4))
    item = ScalarMap(
        "od", "1", "L", mask.with_data(values), tissue_fraction=mask.with_data(fractions)
    )
    plain, weighted = summarise_maps([item], Segmentation("L", mask, mask, {}))
    assert (plain.value, plain.median) == pytest.approx((values.mean(), np.median(values)))
    assert weighted.metric == "od_tissue_weighted"
    assert weighted.value == pytest.approx(np.average(values, weights=fractions))
