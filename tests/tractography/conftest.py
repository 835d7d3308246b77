import pytest

from hippo_bids.simulate.protocols import multi_shell
from hippo_bids.simulate.tractography import bundle_phantom
from hippo_bids.tractography import connectome_nodes, tracking_field


@pytest.fixture(scope="session")
def phantom():
    return bundle_phantom(multi_shell({3000: 60}, b0_count=4))


@pytest.fixture(scope="session")
def fitted():
    """The tracking field of a phantom, and its nodes on that grid."""

    def fit(phantom, model="qball"):
        nodes = connectome_nodes(phantom.segmentation, split=False)
        field = tracking_field(
            phantom.dwi, phantom.gradients, nodes.piece_image, model, min_fa_outside=0.2
        )
        return field, nodes.on_grid(field.grid)

    return fit
