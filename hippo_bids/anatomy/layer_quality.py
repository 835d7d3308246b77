"""Whether the layers that the network found in a scan can be trusted."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import ndimage
from scipy.spatial import KDTree

from hippo_bids.anatomy.layers import SRLM, LayerPrediction
from hippo_bids.core.image import Image, voxel_centres_mm
from hippo_bids.core.regions import dice
from hippo_bids.imaging.resample import sample

_LEAST_REACH = 0.1
_LEAST_OVERLAP = 0.4
# Below the first, a scan gives worse labels than one of 1 mm; below the second, hardly better.
_LEAST_CERTAINTY, _CLEAR_CERTAINTY = 0.5, 0.6
_LEAST_BAND_CONTRAST = 0.1
# CA1, CA4 and DG. The subiculum and CA3 have myelin enough to be as dark as the SRLM.
_BESIDE_THE_BAND, _NEIGHBOURS_MM = (2, 5, 6), 1.45


@dataclass(frozen=True)
class LayerQuality:
    """The evidence on the layers of one hippocampus in one scan.

    Attributes
    ----------
    reach
        The fraction of the hippocampus that the scan covers.
    overlap
        The Dice of the layers with the whole hippocampus of the reference, where the scan reaches.
    certainty
        The Dice that the network expects of its own SRLM, Σp² / Σp.
    band_contrast
        How much darker the SRLM is than the grey matter beside it in a T2w, or brighter in a T1w:
        the difference of their medians over that grey matter's interquartile range.
    """

    reach: float
    overlap: float = 0.0
    certainty: float = 0.0
    band_contrast: float = 0.0

    @property
    def is_out_of_reach(self) -> bool:
        """Whether the scan misses this hippocampus, or all but a tenth of it."""
        return self.reach < _LEAST_REACH

    @property
    def shows_band(self) -> bool:
        """If not, the scan still gives the outline, but the SRLM follows the anatomical prior."""
        return self.band_contrast >= _LEAST_BAND_CONTRAST and self.certainty >= _CLEAR_CERTAINTY

    @property
    def fault(self) -> str | None:
        """Why the scan is not used for this hippocampus; None if it is."""
        if self.is_out_of_reach:
            return f"it covers only {self.reach:.0%} of the hippocampus"
        if self.overlap < _LEAST_OVERLAP:
            return f"its layers overlap the reference's hippocampus by a Dice of {self.overlap:.2f}"
        if self.certainty < _LEAST_CERTAINTY:
            return (
                f"the network is unsure of the SRLM (certainty {self.certainty:.2f}), perhaps "
                "because of motion or noise"
            )
        return None


def assess_layers(prediction: LayerPrediction, mask: Image) -> LayerQuality:
    """``mask`` is the whole hippocampus, as found in the reference."""
    near = mask.with_data(ndimage.binary_dilation(mask.data, iterations=3))
    points_mm, inside = voxel_centres_mm(near), mask.data[near.data]
    probabilities, reach = prediction.at(points_mm)
    is_seen = reach > 0.5
    if not (is_seen & inside).any():
        return LayerQuality(0.0)
    labels, band = probabilities.argmax(axis=0)[is_seen], probabilities[SRLM, is_seen]
    points_mm = points_mm[is_seen]
    values, contrast = sample(prediction.scan.image, points_mm, fill=0), 0.0
    is_near = KDTree(points_mm[labels == SRLM]).query(points_mm)[0] < _NEIGHBOURS_MM
    if (neighbours := values[is_near & np.isin(labels, _BESIDE_THE_BAND)]).size:
        low, median, high = np.percentile(neighbours, [25, 50, 75])
        contrast = (np.median(values[labels == SRLM]) - median) / max(high - low, 1e-12)
    return LayerQuality(
        float(is_seen[inside].mean()),
        dice(labels > 0, inside[is_seen]),
        float(band @ band / max(band.sum(), 1e-12)),
        float(-contrast if prediction.scan.is_t2w else contrast),
    )
