"""Quality measures in words, and as the rows of a table."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from hippo_bids.core.quality_measures import (
    HIGH,
    USUAL_SEGMENTER,
    QualityMeasure,
    describe_measure,
)
from hippo_bids.reports.words import decimal


def measure_text(measure: QualityMeasure, value: float) -> str:
    """The number alone, in the measure's unit."""
    if measure.unit == "%":
        return decimal(100 * value, 1)
    places = 0 if measure.unit == "count" else 1 if abs(value) >= 10 else 2
    return decimal(value, 3 if measure.unit == "Dice" else places)


def _edge(measure: QualityMeasure, value: float) -> str:
    return f"{value * (100 if measure.unit == '%' else 1):g}"


@dataclass
class QualityRow:
    """``cells`` has, by side or by None, the value as text and whether it is unusual."""

    title: str
    measure: QualityMeasure
    cells: dict[str | None, tuple[str, bool]] = field(default_factory=dict)

    @property
    def usual(self) -> str:
        measure = self.measure
        if measure.usual:
            return " to ".join(dict.fromkeys(_edge(measure, end) for end in measure.usual))
        if measure.limit is None:
            return ""
        return f"{'up to' if measure.worse == HIGH else 'at least'} {_edge(measure, measure.limit)}"

    @property
    def limit(self) -> str:
        measure = self.measure
        if measure.limit is None:
            return ""
        return f"{'over' if measure.worse == HIGH else 'under'} {_edge(measure, measure.limit)}"


def quality_rows(
    stage: str, quality: Mapping[str, float | None], parameters: Mapping[str, Any]
) -> list[QualityRow]:
    rows: dict[str, QualityRow] = {}
    for key, value in quality.items():
        measure, title, hemi = describe_measure(stage, key)
        if parameters.get("SegmentationModel", USUAL_SEGMENTER) != USUAL_SEGMENTER:
            measure = replace(measure, usual=None)
        if value is not None:
            row = rows.setdefault(title, QualityRow(title, measure))
            row.cells[hemi] = measure_text(measure, value), measure.is_unusual(value)
    return list(rows.values())
