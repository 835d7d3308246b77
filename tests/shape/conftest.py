import numpy as np
import pytest

from hippo_bids.shape import fit_model, measure_model
from hippo_bids.simulate.shape import crescent, rigid_motion


@pytest.fixture(scope="session")
def tilt():
    """Oblique to the voxels, so that their steps average out."""
    return rigid_motion(np.array([-20, 9, 6]), np.array([25.0, -20, -12]))


@pytest.fixture(scope="session")
def label(tilt):
    return crescent(6.0, 1.0, tilt)


@pytest.fixture(scope="session")
def model(label):
    return fit_model(label, "R", np.eye(3))


@pytest.fixture(scope="session")
def measures(model):
    return measure_model(model)
