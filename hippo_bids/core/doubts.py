"""A reason to look at a visit."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Literal


@dataclass(frozen=True)
class Doubt:
    """A reason to inspect a visit. The greater its ``weight``, the higher the visit is ranked.

    For a note, ``text`` is its message. For the kind ``quality`` it is the measure's key. For
    ``value`` and ``model`` it is the name of a result that lies ``z`` SDs from the other visits or
    from the model.
    """

    kind: Literal["error", "flag", "warning", "limit", "quality", "value", "model"]
    weight: float
    text: str
    stage: str | None = None
    hemi: str | None = None
    value: float = math.nan
    typical: float = math.nan
    z: float = math.nan
