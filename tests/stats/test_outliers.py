import numpy as np

from hippo_bids.stats.outliers import far_from_model, robust_residuals


def test_a_count_that_fits_exactly_without_one_visit_singles_nobody_out():
    ages, sexes = np.linspace(20, 80, 6), np.arange(6) % 2
    design = np.column_stack([np.ones(6), ages, sexes])
    every_pattern = np.array(list(np.ndindex(*[3] * 6)), float).T
    found = robust_residuals(design, every_pattern)
    assert np.isfinite(found.z).mean() > 0.5
    assert not far_from_model(found.z, found.df).any()
