import numpy as np
import pytest

from hippo_bids.simulate.vessels import phantom


@pytest.fixture(scope="session")
def four_time_points():
    """The vessels, the grid and the scans of a small physical phantom."""
    rng = np.random.default_rng(5)
    grid = phantom.centred_grid((24, 24, 18), (0.3, 0.3, 1))
    vessels = phantom.standard_vessels(30, rng)
    return vessels, grid, phantom.simulate_time_points(vessels, grid, rng, motion=0.5)
