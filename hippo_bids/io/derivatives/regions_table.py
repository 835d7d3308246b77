"""A visit's regions table and its sidecar."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from hippo_bids.core.maps import RegionValue
from hippo_bids.core.visit_id import VisitId
from hippo_bids.io.derivatives.names import regions_table_name, sidecar_name
from hippo_bids.io.derivatives.record import VisitRecord
from hippo_bids.io.formats.atomic import write_json
from hippo_bids.io.formats.tsv import read_tsv, write_tsv

_COLUMNS = {
    "hemi": "L or R; n/a for a measure of both sides or of the head.",
    "region": "The whole hippocampus, a subfield, a part, or a region of the user's labels.",
    "metric": "What was measured.",
    "acq": "The acquisition's label, where a visit has several.",
    "unit": "The unit of value, sd, median and core; 1 for a pure number.",
    "value": (
        "The measure; for a map, its mean, with each voxel weighted by the fraction of it in the "
        "region."
    ),
    "sd": "The standard deviation within the region.",
    "n": "The number of voxels or vertices that contribute to the value.",
    "coverage": "The fraction of the region, 0 to 1, in which the measure is known.",
    "median": "For a map, its median with the same weights as the mean.",
    "core": (
        "For a map, its median in the third of the region that is farthest from the outer surface "
        "of the labels."
    ),
}


def _sidecar(record: VisitRecord, values: Mapping[str, Sequence[RegionValue]]) -> dict[str, Any]:
    def notes(level: str) -> list[dict[str, str | None]]:
        return [
            {"stage": s.name, "hemi": n.hemi, "code": n.code, "text": n.text}
            | ({"model": n.model} if n.model else {})
            for s, n in record.notes(level)
        ]

    parameters = {stage.name: stage.parameters for stage in record.stages if stage.ran}
    return {
        **{column: {"Description": text} for column, text in _COLUMNS.items()},
        "Description": "Every regional measure of one visit, with one row per measure.",
        "FormatVersion": record.format_version,
        "SoftwareVersion": record.version,
        "LabelSource": parameters.get("anatomy", {}).get("LabelSource"),
        "BorrowsT1w": record.borrows_t1w,
        "Parameters": parameters,
        "Quality": {stage.name: stage.quality for stage in record.stages if stage.quality},
        "MetricStages": {row.metric: stage for stage, rows in values.items() for row in rows},
        "Flags": notes("flag"),
        "Errors": notes("error"),
        "Warnings": notes("warning"),
    }


def write_regions_table(
    output_dir: Path, record: VisitRecord, values: Mapping[str, Sequence[RegionValue]]
) -> None:
    """Write the rows of each stage. The table comes last: it marks the visit as finished."""
    path = output_dir / regions_table_name(record.visit)
    write_json(sidecar_name(path), _sidecar(record, values))
    rows = (row for stage_rows in values.values() for row in stage_rows)
    write_tsv(path, list(_COLUMNS), ([getattr(row, name) for name in _COLUMNS] for row in rows))


def read_region_rows(output_dir: Path, visit: VisitId) -> list[dict[str, str]]:
    """The table's rows as text; none if the visit is not finished."""
    path = output_dir / regions_table_name(visit)
    return read_tsv(path) if path.exists() else []
