"""NODDI and its solver."""

from hippo_bids.microstructure.models.noddi.model import Noddi as Noddi
