"""JSON sidecars, and values from them with errors that name the file and the key."""

from __future__ import annotations

import json
import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from hippo_bids.core.errors import InputError
from hippo_bids.core.image import Array
from hippo_bids.core.notes import Note
from hippo_bids.io.formats.limits import MAX_SIDECAR_DEPTH
from hippo_bids.io.formats.text import parse_number, read_text


def _is_too_deep(content: Any) -> bool:
    level = [content]
    for _ in range(MAX_SIDECAR_DEPTH):
        children = (item.values() if isinstance(item, dict) else item for item in level)
        level = [item for items in children for item in items if isinstance(item, dict | list)]
    return bool(level)


def read_json(path: Path, notes: list[Note] | None = None) -> dict[str, Any]:
    """The JSON object in a file."""

    def without_conflicts(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        content: dict[str, Any] = {}
        for key, value in pairs:
            if content.setdefault(key.strip(), value) not in (value,):
                raise InputError(path, f"{key} is given twice, with two values", "Remove one")
        return content

    too_deep = InputError(
        path, f"it is nested deeper than the limit of {MAX_SIDECAR_DEPTH} levels", "Flatten it"
    )
    try:
        # Not strict: converters copy control characters from DICOM fields into strings.
        content = json.loads(
            read_text(path, notes=notes), strict=False, object_pairs_hook=without_conflicts
        )
    except RecursionError:
        raise too_deep from None
    except ValueError as error:
        raise InputError(path, f"this is not valid JSON ({error})", "Correct it there") from error
    if not isinstance(content, dict):
        raise InputError(path, "it holds no JSON object", 'Write it as {"Key": value, ...}')
    if _is_too_deep(content):
        raise too_deep
    return content


def _as_number(value: Any) -> float:
    if isinstance(value, bool) or not isinstance(value, str | int | float):
        return math.nan
    parsed = parse_number(str(value))
    return math.nan if parsed is None else parsed


def numbers(sidecar: Mapping[str, Any], key: str, path: Path, count: int) -> Array | None:
    """``count`` values of a key that holds one number or as many; None if it is absent or n/a.

    ``path`` is the image that the sidecar describes.
    """
    value = sidecar.get(key)
    if value in (None, "n/a", ""):
        return None
    values = np.array(
        [_as_number(item) for item in (value if isinstance(value, list) else [value])]
    )
    if not np.isfinite(values).all():
        cause = f"{key} in its sidecar is {value!r:.60}, which is not a number"
        raise InputError(path, cause, "Give a plain number, without a unit")
    if len(values) not in (1, count):
        wanted = "one" if count == 1 else f"one, or one for each of the {count} volumes"
        raise InputError(path, f"{key} in its sidecar has {len(values)} values", f"Give {wanted}")
    return np.broadcast_to(values, count).copy()


def number(sidecar: Mapping[str, Any], key: str, path: Path) -> float | None:
    """The single number under a key; None if it is absent or n/a."""
    values = numbers(sidecar, key, path, 1)
    return None if values is None else float(values[0])


def seconds(
    sidecar: Mapping[str, Any], key: str, path: Path, count: int, notes: list[Note]
) -> Array | None:
    """As :func:`numbers`, for an echo or pulse time: values of 1 or more are milliseconds."""
    values = numbers(sidecar, key, path, count)
    if values is None:
        return None
    if (values < 0).any():
        raise InputError(path, f"{key} in its sidecar is negative", "Give the time in seconds")
    if (values >= 1).any():
        notes.append(Note("assumed", f"{key} of {path.name} is 1 or more: read as milliseconds."))
    return np.where(values >= 1, values / 1000, values)


def strings(sidecar: Mapping[str, Any], key: str, path: Path) -> list[str]:
    """The texts under a key that holds one or a list of them; empty if it is absent."""
    value = sidecar.get(key)
    values = [] if value is None else value if isinstance(value, list) else [value]
    if not all(isinstance(item, str) for item in values):
        cause = f"{key} in its sidecar is {value!r:.60}"
        raise InputError(path, cause, "Give a string or a list of strings")
    return [item.strip() for item in values]
