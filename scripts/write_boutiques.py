"""Write boutiques.json from the command's own parser: ``make boutiques``."""

from __future__ import annotations

import json
from argparse import Action, _AppendAction
from pathlib import Path
from typing import Any, get_args, get_type_hints

from hippo_bids import __version__
from hippo_bids.cli.parser import build_parser
from hippo_bids.settings import Settings

DESCRIPTOR = Path(__file__).parents[1] / "boutiques.json"
# Boutiques demands that a File exist, and would hand on no unit with a Number.
_AS_TEXT = ("output_dir", "work_dir", "mem")


def _annotations() -> dict[str, Any]:
    annotations = get_type_hints(Settings)
    for section in list(annotations.values()):
        annotations |= get_type_hints(section)
    return annotations


def _kind(action: Action, annotation: Any) -> dict[str, Any]:
    types = set(get_args(annotation) or [annotation])
    if isinstance(action, _AppendAction):  # Boutiques cannot repeat a flag, so it gives one value
        types = {kind for several in types for kind in get_args(several)}
    if action.nargs == 0:
        return {"type": "Flag"}
    if action.dest in _AS_TEXT or not types & {Path, int, float}:
        return {"type": "String"}
    return {"type": "File"} if Path in types else {"type": "Number", "integer": int in types}


def _input(action: Action, annotation: Any) -> dict[str, Any]:
    """Defaults stay in the descriptions: Boutiques would pass them on as if they were chosen."""
    entry = {
        "id": action.dest,
        "name": action.dest.replace("_", " "),
        "description": (action.help or "").replace("%%", "%"),
        "value-key": f"[{action.dest.upper()}]",
        "optional": bool(action.option_strings),
        **_kind(action, annotation),
    }
    if action.option_strings:
        entry["command-line-flag"] = action.option_strings[0]
    if action.nargs in ("+", "*"):
        entry["list"] = True
    elif isinstance(action.nargs, int) and action.nargs:
        entry |= {"list": True, "min-list-entries": action.nargs, "max-list-entries": action.nargs}
    if action.choices:
        entry["value-choices"] = list(action.choices)
    return entry


def describe() -> dict[str, Any]:
    parser, annotations = build_parser(), _annotations()
    actions = [action for action in parser._actions if action.dest not in ("help", "version")]
    inputs = [_input(action, annotations[action.dest]) for action in actions]
    return {
        "name": parser.prog,
        "description": parser.description,
        "author": "The hippo-bids developers",
        "tool-version": __version__,
        "schema-version": "0.5",
        "command-line": " ".join([parser.prog, *(entry["value-key"] for entry in inputs)]),
        "container-image": {"type": "docker", "image": f"hippo-bids:{__version__}"},
        "inputs": inputs,
        "output-files": [{"id": "results", "name": "derivatives", "path-template": "[OUTPUT_DIR]"}],
        "error-codes": [
            {"code": 1, "description": "Unusable input, or some participant failed."},
            {"code": 2, "description": "Wrong usage."},
        ],
        "tags": {"domain": ["neuroinformatics", "mri", "hippocampus"], "application-type": "bids"},
    }


if __name__ == "__main__":
    DESCRIPTOR.write_text(json.dumps(describe(), indent=2, ensure_ascii=False) + "\n", "utf-8")
