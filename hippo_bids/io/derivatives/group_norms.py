"""A normative model as plain data: one JSON file, and arrays of numbers for the maps."""

from __future__ import annotations

import json
import shutil
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from hippo_bids.core.errors import InputError
from hippo_bids.core.image import Array
from hippo_bids.io.derivatives.versions import FORMAT_VERSION, check_format
from hippo_bids.io.formats.atomic import write_text
from hippo_bids.io.formats.text import read_text

MODEL_NAME = "desc-normative_model.json"
REMEDY = f"Give the {MODEL_NAME} that a run with --normative wrote"
_MAPS_FOLDER = "normative"
_MOST_BYTES = 2**28


def write_model(folder: Path, content: Mapping[str, Any]) -> None:
    about = "A normative model of hippo-bids, for --normative-model."
    whole = {"Description": about, "FormatVersion": FORMAT_VERSION, **content}
    write_text(folder / MODEL_NAME, json.dumps(whole, default=np.ndarray.tolist) + "\n")


def read_model(path: Path) -> dict[str, Any]:
    try:
        content = json.loads(read_text(path, _MOST_BYTES))
        check_format(content["FormatVersion"], path)
    except (ValueError, KeyError, TypeError, RecursionError) as error:
        raise InputError(path, f"it is not a normative model ({error!r:.80})", REMEDY) from error
    return content


def map_path(folder: Path, number: int) -> Path:
    """The file of the map at this index in the model's list; ``folder`` holds the model."""
    return folder / _MAPS_FOLDER / f"map-{number:04d}_model.npz"


def write_map(path: Path, arrays: Mapping[str, Any]) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    np.savez(path, **arrays)


def read_map(path: Path) -> dict[str, Array]:
    try:
        with np.load(path, allow_pickle=False) as stored:
            return dict(stored)
    except (OSError, ValueError, TypeError, EOFError, zipfile.BadZipFile) as error:
        remedy = f"Copy the folder {_MAPS_FOLDER} again from beside the model"
        raise InputError(path, f"it cannot be read ({error})", remedy) from error


def copy_model(path: Path, folder: Path) -> None:
    """Copy a saved model beside the results, which may replace the run that fitted it."""
    folder.mkdir(parents=True, exist_ok=True)
    shutil.copyfile(path, folder / MODEL_NAME)
    for source in (path.parent / _MAPS_FOLDER).glob("map-*_model.npz"):
        (folder / _MAPS_FOLDER).mkdir(exist_ok=True)
        shutil.copyfile(source, folder / _MAPS_FOLDER / source.name)
