"""Diffusion models behind one contract, and T2."""

from hippo_bids.microstructure.model import Model, ParameterMap, UnsupportedAcquisitionError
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
    "Tensor",
    "UnsupportedAcquisitionError",
    "echo_time_factors",
    "fit_t2",
]
