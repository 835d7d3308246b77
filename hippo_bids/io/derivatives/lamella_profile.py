"""The table of every measure by lamella: written per visit, read by the group."""

from __future__ import annotations

import csv
import math
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from hippo_bids.core.errors import InputError
from hippo_bids.core.maps import ProfileRow
from hippo_bids.io.derivatives.outputs import Outputs
from hippo_bids.io.formats.tsv import MISSING, unguard

PROFILE_COLUMNS = ("hemi", "lamella", "position_mm", "u", "metric", "acq", "unit", "value")


def write_profile(
    outputs: Outputs, rows: Iterable[ProfileRow], metadata: Mapping[str, Any]
) -> None:
    cells = ([getattr(row, column) for column in PROFILE_COLUMNS] for row in rows)
    outputs.table(PROFILE_COLUMNS, cells, "anat", "stats", metadata, desc="lamellae")


def find_profile(visit_folder: Path) -> Path | None:
    return next(visit_folder.glob("anat/sub-*_desc-lamellae_stats.tsv"), None)


def read_profile(path: Path) -> list[ProfileRow]:
    try:
        with path.open(encoding="utf-8", newline="") as stream:
            _, *rows = csv.reader(stream, delimiter="\t")
        return [
            ProfileRow(
                hemi,
                int(lamella),
                float(position_mm),
                float(u),
                unguard(metric),
                None if acq == MISSING else unguard(acq),
                unguard(unit),
                math.nan if value == MISSING else float(value),
            )
            for hemi, lamella, position_mm, u, metric, acq, unit, value in rows
        ]
    except (OSError, ValueError, csv.Error) as error:
        remedy = "Run the participant level again for this visit"
        raise InputError(path, f"cannot be read ({error})", remedy) from error
