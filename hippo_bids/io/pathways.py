"""Definitions of named pathways: the built-in ones and the user's."""

from __future__ import annotations

import re
from pathlib import Path
from typing import Any

from hippo_bids.core.errors import InputError
from hippo_bids.io.bids.sidecars import read_json
from hippo_bids.io.importers.label_names import interpret

BUILT_IN = Path(__file__).with_suffix(".json")
_KEYS = ("Name", "Start", "Waypoints", "End", "Exclude")
_EXAMPLE = '{"mossy": {"Start": "DG", "Waypoints": ["CA4"], "End": ["CA3", "CA2"]}}'
# Each pathway keeps a file open and gets a row of the figure.
_MOST_PATHWAYS = 30


def _region_names(path: Path, where: str, value: Any) -> tuple[str, ...]:
    """The names as given, then their standard forms, under which imported labels are known."""
    names = value if isinstance(value, list) else [value]
    if not names or not all(isinstance(name, str) and name.strip() for name in names):
        cause = f"{where} is {value!r:.60}" if value is not None else f"{where} is missing"
        raise InputError(path, cause, "Give the name of a region, or a list of names")
    standard = [meaning.region for meaning in map(interpret, names) if meaning]
    return tuple(dict.fromkeys([*names, *standard]))


def _definition(path: Path, label: str, entry: Any) -> dict[str, Any]:
    if not re.fullmatch(r"[A-Za-z0-9]{1,40}", label):
        cause = f"the pathway {label!r:.60} cannot be part of a file name"
        raise InputError(path, cause, 'Use up to 40 letters and digits, and give it a "Name"')
    if not isinstance(entry, dict):
        raise InputError(path, f"{label} is not a pathway", f"Write it like {_EXAMPLE}")
    if unknown := [key for key in entry if key not in _KEYS]:
        cause = f"{label} has the unknown key {unknown[0]!r:.60}"
        raise InputError(path, cause, f"Use only {', '.join(_KEYS)}")
    waypoints, exclude = entry.get("Waypoints") or [], entry.get("Exclude")
    return {
        "label": label,
        "title": str(entry.get("Name") or label),
        "start": _region_names(path, f"Start of {label}", entry.get("Start")),
        "end": _region_names(path, f"End of {label}", entry.get("End")),
        "waypoints": tuple(
            _region_names(path, f"a waypoint of {label}", waypoint)
            for waypoint in (waypoints if isinstance(waypoints, list) else [waypoints])
        ),
        "exclude": _region_names(path, f"Exclude of {label}", exclude) if exclude else (),
    }


def read_pathways(user_file: Path | None = None) -> list[dict[str, Any]]:
    """The fields of each pathway. The user's replace built-in ones of the same label."""
    definitions: dict[str, dict[str, Any]] = {}
    for path in filter(None, (BUILT_IN, user_file)):
        entries = read_json(path)
        if not 0 < len(entries) <= _MOST_PATHWAYS:
            cause = f"it defines {len(entries)} pathways"
            raise InputError(path, cause, f"Give 1 to {_MOST_PATHWAYS}, like {_EXAMPLE}")
        # Labels that differ only in case would share a file on some systems.
        if len({label.lower() for label in entries}) < len(entries):
            raise InputError(path, "two pathways differ only in case", "Rename one")
        definitions |= {
            label.lower(): _definition(path, label, entry) for label, entry in entries.items()
        }
    return list(definitions.values())
