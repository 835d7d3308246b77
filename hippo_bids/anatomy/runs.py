"""Assessing repeated runs of a scan, and choosing the one to which the others are registered."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from hippo_bids.anatomy.head import FoundHead, find_head
from hippo_bids.anatomy.hippocampus_box import place_box
from hippo_bids.anatomy.network import centre_box, predict_view
from hippo_bids.anatomy.quality import MOST_MOTION
from hippo_bids.core.errors import InputError
from hippo_bids.core.image import Image
from hippo_bids.core.regions import HEMISPHERES

# Among runs whose scores differ by less than this, the first is chosen, since users expect its
# grid.
_CLEARLY_BETTER = 0.02
_LEAST_RUN_MATCH = 0.7


@dataclass(frozen=True, eq=False)
class JudgedRun:
    """``head`` is None if the run holds no brain.

    ``certainty`` is the network's expected Dice, which blur and noise lower, and ``motion`` the
    probability of severe motion artefacts; both are means of the two sides.
    """

    head: FoundHead | None
    certainty: float
    motion: float

    @property
    def score(self) -> float:
        """From 0 to 1. Motion counts in full only near the level at which a run is rejected."""
        return self.certainty * (1 - self.motion**2) * self.head.in_view if self.head else 0.0

    @property
    def fault(self) -> str | None:
        """Why it must not be averaged with the others, if it must not."""
        if self.head is None:
            return "no brain was found in it"
        if self.motion > MOST_MOTION:
            return f"it has severe motion artefacts (probability {self.motion:.2f})"
        return None


def judge_run(scan: Image) -> JudgedRun:
    """Assess a scan from ``clean_intensities``."""
    try:
        head = find_head(scan)
    except InputError:
        return JudgedRun(None, 0.0, 0.0)
    is_bright = head.levels.has_bright_fluid
    boxes = [centre_box(scan, place_box(head.side_to_world(h)), is_bright) for h in HEMISPHERES]
    views = [predict_view(scan, box_to_world, is_bright) for box_to_world in boxes]
    certainty, motion = np.mean([(view.certainty, view.motion) for view in views], axis=0)
    return JudgedRun(head, float(certainty), float(motion))


def best_run(runs: Sequence[JudgedRun]) -> int:
    """The index of the first that is about as good as the best."""
    best = max(run.score for run in runs)
    return next(index for index, run in enumerate(runs) if run.score >= best - _CLEARLY_BETTER)


def mismatch(match: float) -> str | None:
    """Why a run that was aligned with this match must not be averaged, if it must not."""
    if match >= _LEAST_RUN_MATCH:
        return None
    return (
        f"after registration, their correlation is only {match:.2f}. Check that both show the "
        "same person"
    )
