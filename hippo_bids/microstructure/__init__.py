"""Diffusion models behind one contract, and T2."""

from hippo_bids.microstructure.dki import Dki
from hippo_bids.microstructure.model import Model, ParameterMap, UnsupportedAcquisitionError
from hippo_bids.microstructure.noddi import Noddi
from hippo_bids.microstructure.qti import Qti
from hippo_bids.microstructure.relaxation import echo_time_factors, fit_t2
from hippo_bids.microstructure.sandi import Sandi
from hippo_bids.microstructure.tensor import Tensor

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
