"""The types, notes, errors and threads that all packages share."""

from hippo_bids.core.dwi import DwiSeries, MeasuredField
from hippo_bids.core.errors import HippoBidsError, InputError
from hippo_bids.core.gradients import GradientTable, Shell
from hippo_bids.core.image import Grid, Image
from hippo_bids.core.maps import RegionValue, ScalarMap
from hippo_bids.core.notes import Note
from hippo_bids.core.products import DiffusionBox
from hippo_bids.core.regions import Segmentation
from hippo_bids.core.surfaces import VertexMap

__all__ = [
    "DiffusionBox",
    "DwiSeries",
    "GradientTable",
    "Grid",
    "HippoBidsError",
    "Image",
    "InputError",
    "MeasuredField",
    "Note",
    "RegionValue",
    "ScalarMap",
    "Segmentation",
    "Shell",
    "VertexMap",
]
