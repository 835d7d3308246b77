"""The colours of regions, groups and maps."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache

import numpy as np

from hippo_bids.core.image import Array

REGION_COLOURS = {
    "hippocampus": "#ffd92f",
    "Sub": "#3b6fd4",
    "CA1": "#35c4e8",
    "CA2": "#4daf4a",
    "CA3": "#ffe119",
    "CA4": "#ff7f00",
    "DG": "#e41a1c",
    "SRLM": "#c77cff",
}
_OTHER_COLOURS = ("#1b9e77", "#d95f02", "#7570b3", "#e7298a", "#66a61e", "#e6ab02", "#a6761d")
# Okabe and Ito's palette, which is legible with any colour vision deficiency.
GROUP_COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#000000")
DIVERGING = "RdBu_r"


def region_colour(name: str) -> str:
    return REGION_COLOURS.get(name) or _OTHER_COLOURS[sum(name.encode()) % len(_OTHER_COLOURS)]


def display_range(values: Array, percentile: float = 2.0) -> tuple[float, float]:
    """The display range, between symmetric percentiles of the known values."""
    known = values[np.isfinite(values)]
    low, high = np.percentile(known, [percentile, 100 - percentile]) if known.size else (0, 1)
    return float(low), float(high)


@cache
def _table(name: str) -> Array:
    if name == "gray":
        return np.repeat(np.arange(256, dtype=np.uint8)[:, None], 3, axis=1)
    from matplotlib import colormaps

    return colormaps[name](np.arange(256), bytes=True)[:, :3]


@dataclass(frozen=True)
class Scale:
    """One of Matplotlib's colour maps, stretched from ``low`` to ``high``."""

    low: float
    high: float
    colours: str = "viridis"

    @classmethod
    def symmetric(cls, values: Array, least: float, percentile: float = 99) -> Scale:
        known = np.abs(values[np.isfinite(values)])
        limit = max(least, float(np.percentile(known, percentile))) if known.size else least
        return cls(-limit, limit, DIVERGING)

    def shares(self, values: Array) -> Array:
        """The values' positions on the scale, from 0 to 1; the middle if its range is zero."""
        if self.high <= self.low:
            return values * 0 + 0.5
        return np.clip((values - self.low) / (self.high - self.low), 0, 1)

    def rgb(self, values: Array, unknown: int = 0) -> Array:
        """Bytes (..., 3), with NaN in the grey level ``unknown``."""
        shares = self.shares(values)
        pixels = _table(self.colours)[np.rint(255 * np.nan_to_num(shares)).astype(np.uint8)]
        pixels[np.isnan(shares)] = unknown
        return pixels

    def codes(self, values: Array) -> list[str]:
        """As #rrggbb; light grey for NaN."""
        return [f"#{bytes(colour).hex()}" for colour in self.rgb(values, 204).tolist()]
