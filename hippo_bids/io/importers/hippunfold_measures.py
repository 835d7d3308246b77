"""HippUnfold's vertex measures, restored to their true scales and with outliers removed."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from hippo_bids.core.image import Array
from hippo_bids.core.notes import Level, Note
from hippo_bids.core.surfaces import VertexMap


@dataclass(frozen=True)
class _Measure:
    """``possible`` is the plausible range; ``least_spread`` a floor for the outlier scale."""

    unit: str
    possible: tuple[float, float]
    least_spread: float


MEASURES = {
    "thickness": _Measure("mm", (0.0, 15.0), 0.5),
    "curvature": _Measure("1/mm", (-10.0, 10.0), 0.1),
    "gyrification": _Measure("1", (0.0, 100.0), 1.0),
}
# Version 2 stores 5·tanh(x/5), which float32 cannot distinguish from 5 once x is over about 40.
_SOFT_LIMIT = 5.0
_SATURATED = 1 - 1e-7
_FENCE_SPREADS = 10.0
_CLEAR_MAJORITY = 1.5
_MANY_SHARE = 0.01


def _is_compressed(stored: Mapping[str, Array]) -> bool:
    """Whether the values are compressed. Early builds of version 2 stored plain values."""
    return not any((np.abs(values) > 1.0001 * _SOFT_LIMIT).any() for values in stored.values())


def _expanded(values: Array) -> Array:
    shares = np.clip(values.astype(float) / _SOFT_LIMIT, -_SATURATED, _SATURATED)
    return _SOFT_LIMIT * np.arctanh(shares)


def _is_outlier(values: Array, measure: _Measure) -> Array:
    """Values outside the plausible range, or with |x − median| > 10 · (95th − 5th percentile)."""
    is_outlier = (values < measure.possible[0]) | (values > measure.possible[1])
    if (others := values[np.isfinite(values) & ~is_outlier]).size:
        low, median, high = np.percentile(others, [5, 50, 95])
        is_outlier |= np.abs(values - median) > _FENCE_SPREADS * max(
            high - low, measure.least_spread
        )
    return is_outlier


def _from_neighbours(values: Array, is_outlier: Array, triangles: Array) -> Array:
    """Replace each outlier by the median of the valid vertices within two edges, or by NaN."""
    valid = np.where(is_outlier, np.nan, values)
    filled = valid.copy()
    for vertex in np.flatnonzero(is_outlier):
        near = np.array([vertex])
        for _ in range(2):
            near = np.unique(triangles[np.isin(triangles, near).any(axis=1)])
        if np.isfinite(valid[near]).any():
            filled[vertex] = np.nanmedian(valid[near])
    return filled


def _is_sign_reversed(curvature: Array) -> bool:
    """Whether the curvature is mostly negative.

    The sheet is rolled up, so its curvature has one predominant sign, which depends on the winding
    of the triangles. HippUnfold's two sides are mirror images, whose opposite signs would cancel in
    an average.
    """
    return bool(np.sum(curvature < 0) > _CLEAR_MAJORITY * np.sum(curvature > 0))


def vertex_measures(
    stored: Mapping[str, Array], triangles: Array, major_version: int, hemi: str
) -> tuple[list[VertexMap], list[Note]]:
    """One side's maps from the values in its files, by the keys of ``MEASURES``."""
    maps, notes = [], []
    if major_version >= 2 and stored and _is_compressed(stored):
        stored = {metric: _expanded(values) for metric, values in stored.items()}
        text = "HippUnfold 2 stores its measures as 5·tanh(x/5). This compression was inverted."
        notes.append(Note("assumed", text, hemi))
    for metric, values in stored.items():
        measure = MEASURES[metric]
        if (is_outlier := _is_outlier(values, measure)).any():
            are_many = is_outlier.mean() > _MANY_SHARE
            text = (
                f"HippUnfold's {metric} is implausible at {is_outlier.sum()} of {len(values)} "
                f"vertices, up to {np.abs(values[is_outlier]).max():.3g}. They "
                + (
                    "are left out."
                    if are_many
                    else "were replaced by the median of their neighbours."
                )
            )
            level: Level = "warning" if are_many else "assumed"
            notes.append(Note(level, text, hemi, code="vertices-implausible"))
            if are_many:
                values = np.where(is_outlier, np.nan, values)
            else:
                values = _from_neighbours(values, is_outlier, triangles)
        if metric == "curvature" and _is_sign_reversed(values):
            values = -values
            text = (
                "The sign of HippUnfold's curvature was reversed, so that it is predominantly "
                "positive on both sides."
            )
            notes.append(Note("assumed", text, hemi))
        maps.append(VertexMap(f"hippunfold_{metric}", measure.unit, values))
    return maps, notes
