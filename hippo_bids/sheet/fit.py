"""From labels to the inner, mid-thickness and outer surface of the pyramidal layer."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from hippo_bids.core.image import Array, Image
from hippo_bids.core.notes import Note
from hippo_bids.sheet.faces import fit_to_boundaries, measure_thickness
from hippo_bids.sheet.layers import MIRROR, find_layers
from hippo_bids.sheet.matching import match_template
from hippo_bids.sheet.template import load_sheet_template
from hippo_bids.sheet.untangling import untangle

_REACHED_MM = 2.0
_LEAST_INSIDE, _LEAST_REACHED = 0.9, 0.85
_SHORTEST_MM = 32.0


@dataclass(frozen=True, eq=False)
class Sheet:
    """The pyramidal layer of one hippocampus, on HippUnfold's 7,262 vertices and in their order.

    Attributes
    ----------
    hemi
        The hemisphere, "L" or "R".
    inner, midthickness, outer
        The surfaces, each (vertices, 3) in world mm. The inner one borders on the SRLM or the pia.
    triangles
        The mesh (triangles, 3), wound so that its normals point from inner to outer.
    thickness_mm
        The distance between the layer's inner and outer boundaries, (vertices,).
    inside
        The fraction of the mid-thickness vertices that lie in the layer.
    reached
        The fraction of the layer that lies within 2 mm of the mid-thickness surface.
    """

    hemi: str
    inner: Array
    midthickness: Array
    outer: Array
    triangles: Array
    thickness_mm: Array
    inside: float
    reached: float

    @property
    def length_mm(self) -> float:
        """The extent of the mid-thickness surface along its first principal axis."""
        axis = np.linalg.eigh(np.cov(self.midthickness.T))[1][:, -1]
        return float(np.ptp(self.midthickness @ axis))

    @property
    def flags(self) -> list[Note]:
        """A flag with the reason why this sheet is unreliable; empty if it passed its checks."""
        checks = {
            f"only {self.inside:.0%} of it lies in the pyramidal layer": self.inside
            >= _LEAST_INSIDE,
            f"it reaches only {self.reached:.0%} of the pyramidal layer": self.reached
            >= _LEAST_REACHED,
            f"it is only {self.length_mm:.0f} mm long, so the labels may not be those of a whole "
            "hippocampus": self.length_mm >= _SHORTEST_MM,
        }
        if not (reasons := "; ".join(reason for reason, passed in checks.items() if not passed)):
            return []
        text = f"The sheet is not trustworthy: {reasons}. Look at its figure and at the labels."
        return [Note("flag", text, self.hemi, code="sheet-misfit")]


def fit_sheet(labels: Image, names: Mapping[int, str], hemi: str) -> Sheet:
    """Fit inner, mid-thickness and outer surfaces, which neither fold nor cross, to subfields.

    Parameters
    ----------
    labels
        A 3D image of one hippocampus' subfields, in any orientation.
    names
        The name of each number. They must distinguish the pyramidal layer (Sub, CA1, …) from the
        SRLM.
    hemi
        The hemisphere, "L" or "R".

    Returns
    -------
    Sheet
        The surfaces and their thickness.

    Raises
    ------
    SheetError
        If the labels lack a layer, or the surfaces cannot be kept from crossing.

    References
    ----------
    The mesh and its subfields are those of DeKraker et al. 2022.
    """
    layers = find_layers(labels, names, hemi)
    triangles = load_sheet_template().flat.triangles
    placed, bent = match_template(layers)
    settled = fit_to_boundaries(layers, bent)
    thickness_mm = measure_thickness(layers, settled)
    surfaces = untangle([placed, bent, settled], triangles)
    layer_mm = layers.grid.to_world(np.argwhere(layers.pyramidal > 0.5)[::5])
    reached = np.mean(KDTree(surfaces[1]).query(layer_mm)[0] < _REACHED_MM)
    inside = np.mean(layers.share_at(surfaces[1]) > 0.5)
    if hemi == "L":
        surfaces, triangles = surfaces @ MIRROR[:3, :3], triangles[:, ::-1]
    inner, middle, outer = surfaces
    return Sheet(hemi, inner, middle, outer, triangles, thickness_mm, float(inside), float(reached))
