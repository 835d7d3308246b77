"""Quality checks on the intracranial volume."""

from __future__ import annotations

import numpy as np

from hippo_bids.anatomy.head import FoundHead
from hippo_bids.anatomy.localise import BrainPose
from hippo_bids.core.image import Image
from hippo_bids.core.notes import Note

LEAST_IN_VIEW = 0.8
_TRUSTED_IN_VIEW = 0.9
_VOLUME_RANGE_MM3 = (0.8e6, 2.3e6)
_LEAST_MATCH = 0.4
_MOST_VIEW_SPREAD = 0.04
# The intracranial volume divided by the volume of the registered template's brain.
_FILL_RANGE = (0.88, 1.25)
# segmenter-1 has only its match to go by. It is near 0.8, and 0.4 to 0.6 for a fit too large.
_LEAST_AFFINE_MATCH = 0.62
_MOST_SIGNAL_OUTSIDE = 0.3


def fraction_in_view(brain: BrainPose, brain_mask: Image) -> float:
    """How much of the brain was scanned; ``brain_mask`` is on the scan's grid."""
    if isinstance(brain, FoundHead):
        return brain.in_view
    scanned_mm3 = np.count_nonzero(brain_mask.data) * brain_mask.grid.voxel_volume_mm3
    return min(1.0, float(scanned_mm3 / brain.template_volume_mm3))


def is_skull_stripped(scan: Image, brain: BrainPose, brain_mask: Image) -> bool:
    if isinstance(brain, FoundHead):
        return not brain.has_skull
    outside = np.count_nonzero(scan.data[~brain_mask.data])
    return bool(outside < _MOST_SIGNAL_OUTSIDE * brain_mask.data.sum())


def _doubts_of_network(head: FoundHead) -> dict[str, bool]:
    volume_mm3 = head.intracranial_volume_mm3
    spread = np.ptp(head.view_volumes_mm3) / volume_mm3
    fill = volume_mm3 / head.template_volume_mm3
    return {
        f"only {head.in_view:.0%} of it was scanned": head.in_view < _TRUSTED_IN_VIEW,
        f"the brain's correlation with the template is only {head.match:.2f}": head.match
        < _LEAST_MATCH,
        f"the test-time augmentations differ by {spread:.0%}": spread > _MOST_VIEW_SPREAD,
        f"it is {fill:.2f} times the volume of the registered template's brain": not (
            _FILL_RANGE[0] < fill < _FILL_RANGE[1]
        ),
    }


def judge_intracranial_volume(brain: BrainPose) -> list[Note]:
    """A flag that gives every reason to distrust the volume, if there is any."""
    (low, high), volume_mm3 = _VOLUME_RANGE_MM3, brain.intracranial_volume_mm3
    if isinstance(brain, FoundHead):
        doubts = _doubts_of_network(brain)
    else:
        is_poor = brain.match < _LEAST_AFFINE_MATCH
        doubts = {f"the brain's correlation with the template is only {brain.match:.2f}": is_poor}
    doubts[f"{volume_mm3 / 1e6:.2f} litres is outside {low / 1e6} to {high / 1e6}"] = not (
        low <= volume_mm3 <= high
    )
    reasons = "; ".join(reason for reason, holds in doubts.items() if holds)
    text = f"The intracranial volume is unreliable: {reasons}. Look at its overlay."
    return [Note("flag", text, code="icv-doubtful")] if reasons else []
