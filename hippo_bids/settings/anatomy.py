"""Options of the anatomy stage."""

from __future__ import annotations

from dataclasses import dataclass

from hippo_bids.settings.option import option


@dataclass(frozen=True)
class AnatomyOptions:
    """Segmentation"""

    segmenter: int = option(
        2,
        "2 takes a T1w, T2w or FLAIR; 1 is that of release 0.1.0, for adding people to a study "
        "that began with it, and needs a T1w (default: 2)",
        type=int,
        choices=(1, 2),
    )
