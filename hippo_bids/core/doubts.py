"""A reason to look at a visit."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Literal


@dataclass(frozen=True)
class Doubt:
    """The greater its ``weight``, the sooner the visit should be seen.

    A note has its ``text``. For ``quality`` that is the measure's key, and for ``value`` and
    ``model`` the name of a result, which lies ``z`` from the others or from the model.
    """

    kind: Literal["error", "flag", "warning", "limit", "quality", "value", "model"]
    weight: float
    text: str
    stage: str | None = None
    hemi: str | None = None
    value: float = math.nan
    typical: float = math.nan
    z: float = math.nan
