import numpy as np
import pytest

from hippo_bids.anatomy.localise import clean_intensities
from hippo_bids.anatomy.segmenters import find_brain, segment_side
from hippo_bids.anatomy.template import load_template


@pytest.fixture(scope="session")
def template():
    return clean_intensities(load_template())


@pytest.fixture(scope="session")
def template_brain(template):
    return find_brain(template, 2)


@pytest.fixture(scope="session")
def template_left(template, template_brain):
    return segment_side(template, template_brain, "L")


@pytest.fixture(scope="session")
def t2w_like():
    """Turns the template's contrast round."""
    return lambda t1w: t1w.with_data(np.clip(t1w.data / 0.2, 0, 1) * (1.3 - t1w.data))
