"""The names of our derivatives."""

from __future__ import annotations

from pathlib import Path

from hippo_bids.core.visit_id import VisitId

_ENTITY_ORDER = (
    *("acq", "ce", "rec", "dir", "run", "echo", "part", "hemi", "space", "from", "to", "mode"),
    *("atlas", "res", "den", "model", "param", "label", "desc"),
)


def derivative_name(
    visit: VisitId, folder: str, suffix: str, extension: str, **entities: str | None
) -> Path:
    """A path relative to the output folder. Entities that are None are left out."""
    if unknown := set(entities) - set(_ENTITY_ORDER):
        raise ValueError(f"unknown entities {sorted(unknown)}")
    pairs = [f"{key}-{entities[key]}" for key in _ENTITY_ORDER if entities.get(key) is not None]
    return visit.folder / folder / ("_".join([str(visit), *pairs, suffix]) + extension)


def sidecar_name(path: Path) -> Path:
    return path.with_name(path.name.partition(".")[0] + ".json")


def regions_table_name(visit: VisitId) -> Path:
    return derivative_name(visit, "", "stats", ".tsv", desc="regions")


def record_name(visit: VisitId) -> Path:
    return derivative_name(visit, "log", "record", ".json")


def report_name(subject: str) -> Path:
    return Path(f"sub-{subject}.html")
