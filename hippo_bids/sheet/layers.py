"""The layers of a segmentation on a fine grid, mirrored if needed to a right hippocampus."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from hippo_bids.core.box import box_around
from hippo_bids.core.errors import HippoBidsError
from hippo_bids.core.image import Array, Grid, Image

MIRROR = np.diag([-1.0, 1, 1, 1])
_PADDING_MM = 2.0
_VOXEL_RANGE_MM = (0.4, 0.5)
# The first and last of the template's subfields that a label covers, by its name in lower case.
_PYRAMIDAL = {
    r"(pre|para|pro)?sub(iculum)?": (1, 1),
    r"ca1": (2, 2),
    r"ca2": (3, 3),
    r"ca2(ca)?3": (3, 4),
    r"ca3": (4, 4),
    r"ca4(dg|dentategyrus)?|dgca4|hilus": (5, 5),
    r"ca|cornuammonis": (2, 5),
    r"(hippocampal)?(gr[ae]ymatter|gm)|(stratum)?pyramidale?(layer)?": (1, 5),
}
_DARK_BAND = r"srlm|molecularlayer"
_ALSO_INSIDE = r"dg|cyst|fissure"
_NOT_FOLDED = "the labels do not distinguish the pyramidal layer (subiculum to CA3) from the SRLM"


class SheetError(HippoBidsError):
    """No sheet can be fitted to these labels; the message says why."""


@dataclass(frozen=True, eq=False)
class Layers:
    """The fraction of each voxel that is ``pyramidal``, and that is ``enclosed`` by that layer.

    ``ranks`` orders the pyramidal layer's labels from the subiculum on, and is 0 elsewhere;
    ``rank_of_subfield`` gives the same for the template's subfield numbers.
    """

    grid: Grid
    pyramidal: Array
    enclosed: Array
    ranks: Array
    rank_of_subfield: Array

    def share_at(self, points_mm: Array) -> Array:
        """The partial volume of the pyramidal layer at points (..., 3)."""
        voxels = np.moveaxis(self.grid.to_voxel(points_mm), -1, 0)
        return ndimage.map_coordinates(self.pyramidal, voxels, order=1)


def _matching(names: Mapping[int, str], pattern: str) -> list[int]:
    keys = {number: re.sub(r"[\W_]+", "", name.casefold()) for number, name in names.items()}
    return [number for number, key in keys.items() if re.fullmatch(pattern, key)]


def _spans(names: Mapping[int, str]) -> dict[int, tuple[int, int]]:
    spans = {n: span for pattern, span in _PYRAMIDAL.items() for n in _matching(names, pattern)}
    covered = {field for first, last in spans.values() for field in range(first, last + 1)}
    if 3 not in covered:  # as in FreeSurfer, whose CA3 includes CA2
        spans = {number: (3, 4) if span == (4, 4) else span for number, span in spans.items()}
    if 5 not in covered:  # the hilus is then part of the dentate gyrus
        spans |= dict.fromkeys(_matching(names, "dg"), (5, 5))
    return spans


def distinguishes_layers(names: Mapping[int, str]) -> bool:
    """Whether there are names for the SRLM, and for the pyramidal layer from subiculum to CA3."""
    covered = {field for first, last in _spans(names).values() for field in range(first, last + 1)}
    return bool(_matching(names, _DARK_BAND)) and covered >= {1, 2, 4}


def find_layers(labels: Image, names: Mapping[int, str], hemi: str) -> Layers:
    """Raises ``SheetError`` if the labels lack a layer."""
    for window in ndimage.find_objects((labels.data > 0).view(np.uint8)):
        labels = labels.crop(window).padded(2)
    present = np.unique(labels.data)
    names = {number: name for number, name in names.items() if number in present}
    if not distinguishes_layers(names):
        raise SheetError(_NOT_FOLDED)
    spans = _spans(names)
    begins = [
        not any(first < field <= last for first, last in spans.values())
        and any(first == field for first, _ in spans.values())
        for field in range(6)
    ]
    rank_of_subfield = np.cumsum(begins)
    ranks = np.zeros(labels.data.shape, np.uint8)
    for number, (first, _) in spans.items():
        ranks[labels.data == number] = rank_of_subfield[first]
    enclosed = np.isin(labels.data, _matching(names, f"{_DARK_BAND}|{_ALSO_INSIDE}")) & (ranks == 0)
    affine = MIRROR @ labels.affine if hemi == "L" else labels.affine
    source = Image((ranks > 0) | enclosed, affine).canonical()
    own_mm = labels.grid.voxel_size_mm
    voxel_mm = float(np.clip(own_mm.max(), *_VOXEL_RANGE_MM))
    grid = box_around(source, _PADDING_MM, np.full(3, voxel_mm))
    to_labels = np.linalg.solve(affine, grid.affine)

    def read(data: Array, order: int) -> Array:
        return ndimage.affine_transform(
            data, to_labels, 0, grid.shape, order=order, mode="grid-constant"
        )

    def share(mask: Array) -> Array:
        """The partial volume, smoothed to remove the staircase of the label's voxels."""
        return read(ndimage.gaussian_filter(mask.astype(np.float32), 0.25 / own_mm), 1)

    return Layers(grid, share(ranks > 0), share(enclosed), read(ranks, 0), rank_of_subfield)
