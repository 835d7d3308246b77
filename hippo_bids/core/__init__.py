"""The types that the science packages share."""

from hippo_bids.core.errors import HippoBidsError, InputError
from hippo_bids.core.gradients import GradientTable
from hippo_bids.core.image import Grid, Image
from hippo_bids.core.maps import ScalarMap
from hippo_bids.core.regions import Segmentation

__all__ = [
    "GradientTable",
    "Grid",
    "HippoBidsError",
    "Image",
    "InputError",
    "ScalarMap",
    "Segmentation",
]
