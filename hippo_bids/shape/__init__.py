"""The axis-referenced morphometric model (ARMM), and unfolding any map with it."""

from hippo_bids.imaging.mesh import Mesh, ShapeError
from hippo_bids.shape.model import ShapeModel, fit_model, refit_model
from hippo_bids.shape.morphometry import Morphometry, measure_model
from hippo_bids.shape.pose import Pose
from hippo_bids.shape.unfolding import unfold_map

__all__ = [
    "Mesh",
    "Morphometry",
    "Pose",
    "ShapeError",
    "ShapeModel",
    "fit_model",
    "measure_model",
    "refit_model",
    "unfold_map",
]
