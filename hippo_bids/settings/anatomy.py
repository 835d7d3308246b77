"""Options of the anatomy stage."""

from __future__ import annotations

from dataclasses import dataclass

from hippo_bids.settings.option import option


@dataclass(frozen=True)
class AnatomyOptions:
    """Segmentation"""

    segmenter: int = option(
        2,
        "version of the built-in segmenter: 2 accepts a T1w, T2w or FLAIR; 1 needs a T1w and is "
        "the segmenter of release 0.1.0, for adding participants to a study that began with it "
        "(default: 2)",
        type=int,
        choices=(1, 2),
    )
