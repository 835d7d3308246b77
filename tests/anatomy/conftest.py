import pytest

from hippo_bids.anatomy.localise import clean_intensities, locate_brain
from hippo_bids.anatomy.segment import segment_side
from hippo_bids.anatomy.template import load_template


@pytest.fixture(scope="session")
def template():
    return clean_intensities(load_template())


@pytest.fixture(scope="session")
def template_brain(template):
    return locate_brain(template)


@pytest.fixture(scope="session")
def template_left(template, template_brain):
    return segment_side(template, template_brain, "L")
