"""The results that every modality produces: named maps and regional values, with units."""

from __future__ import annotations

import math
from dataclasses import dataclass

from hippo_bids.core.image import Image
from hippo_bids.settings.microstructure import MODEL_NAMES

_OWN_METRICS = (
    *("volume", "asymmetry", "icv", "t1w_t2w_ratio", "t2", "r2star", "susceptibility"),
    *("fvd", "fvd_arteries", "fvd_veins", "vessel_distance", "vessel_length_density"),
    *("node_strength", "connectivity_ap_gradient", "gyrification", "width"),
    *("thickness", "thickness_superior", "thickness_inferior"),
    *("curvature_superior", "curvature_inferior", "axis_curvature"),
    *("axis_length", "length_medial", "length_lateral"),
)
_OWN_FAMILIES = (*MODEL_NAMES, "qball", "pathway", "hippunfold", "sheet")


def is_own_metric(name: str) -> bool:
    """Whether this name is reserved for a built-in metric, so that no imported map may use it."""
    family, _, member = (name := name.casefold()).partition("_")
    return name.removesuffix("_change") in _OWN_METRICS or bool(member and family in _OWN_FAMILIES)


@dataclass(frozen=True, eq=False)
class ScalarMap:
    """A quantitative map around one hippocampus.

    Attributes
    ----------
    metric
        Its name in the tables, such as ``tensor_md``.
    unit
        Its unit, or "1" if it has none.
    hemi
        The hemisphere, "L" or "R".
    image
        The 3D map in the reference's world coordinates, NaN where unknown.
    acq
        The label of its acquisition, or None.
    surface_image
        An image to unfold instead, such as the local density of a sparse mask.
    tissue_fraction
        A 3D map of weights on the same grid. If given, tissue-weighted means are reported too.
    """

    metric: str
    unit: str
    hemi: str
    image: Image
    acq: str | None = None
    surface_image: Image | None = None
    tissue_fraction: Image | None = None

    @property
    def weighted_metric(self) -> str | None:
        """The name of the tissue-weighted metric, or None if there is none."""
        return f"{self.metric}_tissue_weighted" if self.tissue_fraction else None


@dataclass(frozen=True)
class RegionValue:
    """One row of the regions table.

    Attributes
    ----------
    hemi
        "L" or "R", or None for a measure of both sides or of the head.
    region, metric, unit
        The name of the region, and the name and unit of the metric.
    value
        The value, which for a map is its mean in the region.
    acq
        The label of the acquisition, or None.
    sd
        The map's SD in the region.
    n
        The number of voxels or vertices that contributed.
    coverage
        The fraction of the region, from 0 to 1, in which the map has values.
    median, core
        The map's median in the region, and in its deepest third.
    """

    hemi: str | None
    region: str
    metric: str
    unit: str
    value: float
    acq: str | None = None
    sd: float = math.nan
    n: int | None = None
    coverage: float = 1.0
    median: float = math.nan
    core: float = math.nan


@dataclass(frozen=True)
class ProfileRow:
    """A measure of one lamella, whose centre lies ``position_mm`` from the anterior end.

    ``u`` is that position on the rectangle, from 0 to 1. People differ in their number of lamellae,
    so compare them by ``u``.
    """

    hemi: str
    lamella: int
    position_mm: float
    u: float
    metric: str
    acq: str | None
    unit: str
    value: float
