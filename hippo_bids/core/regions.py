"""One hippocampus and its named regions."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from hippo_bids.core.image import Array, Grid, Image, voxel_centres_mm

HEMISPHERES = ("L", "R")
SIDE_NAMES = {"L": "left", "R": "right"}
WHOLE = "hippocampus"
# The numbers and names follow HippUnfold.
SUBFIELDS = {1: "Sub", 2: "CA1", 3: "CA2", 4: "CA3", 5: "CA4", 6: "DG", 7: "SRLM"}
PARTS = {1: "head", 2: "body", 3: "tail"}
SUBFIELD_CAVEAT = (
    "Subfields are model-labelled, following HippUnfold's definitions. A scan at 1 mm barely "
    "shows their borders, so they mostly reflect the anatomical prior."
)
LAYERS_CAVEAT = (
    "Subfields are model-labelled, following HippUnfold's definitions. Where a high-resolution "
    "scan was used, the SRLM and the outline follow the image; the borders within the pyramidal "
    "layer, and everything elsewhere, mostly reflect the anatomical prior."
)
FREESURFER_CA3_CAVEAT = (
    "FreeSurfer's CA3 includes CA2, in every table and figure: report it as CA2/3, and do not "
    "compare it with another tool's CA3."
)
_CUT_FACE_MM2 = 10.0


def dice(first: Array, second: Array) -> float:
    """Overlap of two boolean arrays, from 0 to 1."""
    sizes = int(np.count_nonzero(first) + np.count_nonzero(second))
    return 2 * int(np.count_nonzero(first & second)) / max(sizes, 1)


def is_cut_by(label: Image, field_of_view: Grid) -> bool:
    """Whether a face of the label lies in the image's outermost voxels, or beyond them."""
    indices = field_of_view.to_voxel(voxel_centres_mm(label))
    depths = np.minimum(indices, np.array(field_of_view.shape) - 1 - indices) + 0.5
    layer_mm = label.grid.voxel_size_mm.max()
    at_edge = (depths * field_of_view.voxel_size_mm).min(axis=1) < 0.99 * layer_mm
    return bool(at_edge.sum() * label.grid.voxel_volume_mm3 / layer_mm > _CUT_FACE_MM2)


@dataclass(frozen=True, eq=False)
class Segmentation:
    """The labels of one hippocampus. All images are 3D and share one grid.

    Attributes
    ----------
    hemi
        The hemisphere, "L" or "R".
    mask
        The whole hippocampus, in the reference's world coordinates.
    labels
        The subfields or other regions, which may extend beyond ``mask``.
    names
        The name of each number in ``labels``. It is empty if only the whole hippocampus is known.
    parts
        The head (1), body (2) and tail (3), or None.
    """

    hemi: str
    mask: Image
    labels: Image
    names: Mapping[int, str]
    parts: Image | None = None

    def regions(self) -> dict[str, Array]:
        """A boolean array for the whole, each named region and each part that has voxels."""
        regions = {WHOLE: self.mask.data.astype(bool)}
        for name in dict.fromkeys(self.names.values()):
            if name != WHOLE:
                first, *others = (i for i, other in self.names.items() if other == name)
                regions[name] = self.labels.data == first
                for index in others:
                    regions[name] |= self.labels.data == index
        if self.parts is not None:
            regions |= {name: self.parts.data == index for index, name in PARTS.items()}
        return {name: voxels for name, voxels in regions.items() if voxels.any()}

    def divisions(self) -> Iterator[tuple[str, Image, Mapping[int, str]]]:
        """Yield the name (``subfields``, ``parts``), image and label names of each label image."""
        if self.names:
            yield "subfields", self.labels, self.names
        if self.parts is not None:
            yield "parts", self.parts, PARTS

    @property
    def extent(self) -> Image:
        """The union of ``mask`` and all labels."""
        return self.mask.with_data(self.mask.data.astype(bool) | (self.labels.data > 0))
