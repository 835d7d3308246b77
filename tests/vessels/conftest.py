from dataclasses import replace

import numpy as np
import pytest

from hippo_bids.simulate.vessels import phantom


@pytest.fixture(scope="session")
def four_time_points():
    """The vessels, the grid and the scans of a small physical phantom.

    Its micro-vessels are neither faint nor inside a major vessel's blooming, where finding one is a
    matter of chance. benchmarks/vessels.py measures recall with those included.
    """
    rng = np.random.default_rng(5)
    grid = phantom.centred_grid((24, 24, 18), (0.3, 0.3, 1))
    major = phantom.standard_vessels(0, rng)
    blooming = [replace(vessel, radius_mm=1.0) for vessel in major]
    vessels = major + phantom.random_vessels((10, 10, 7), 30, rng, blooming, radii_mm=(0.1, 0.13))
    return vessels, grid, phantom.simulate_time_points(vessels, grid, rng, motion=0.5)
