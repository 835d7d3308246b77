"""Diffusion models with one common interface, and T2 relaxometry."""

from hippo_bids.microstructure.model import (
    Model,
    ParameterMap,
    Selection,
    UnsupportedAcquisitionError,
    Voxels,
)
from hippo_bids.microstructure.models.dki import Dki
from hippo_bids.microstructure.models.noddi.model import Noddi
from hippo_bids.microstructure.models.qti import Qti
from hippo_bids.microstructure.models.sandi.model import Sandi
from hippo_bids.microstructure.models.tensor import Tensor
from hippo_bids.microstructure.relaxation import echo_time_factors, fit_t2

__all__ = [
    "Dki",
    "Model",
    "Noddi",
    "ParameterMap",
    "Qti",
    "Sandi",
    "Selection",
    "Tensor",
    "UnsupportedAcquisitionError",
    "Voxels",
    "echo_time_factors",
    "fit_t2",
]
