"""The files of one participant, with the filter file and the inheritance principle."""

from __future__ import annotations

import json
import os
import re
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

from hippo_bids.core.errors import InputError
from hippo_bids.core.notes import Note
from hippo_bids.core.text import listing, natural_key
from hippo_bids.io.bids.sidecars import read_json
from hippo_bids.io.bids.visit import Scan
from hippo_bids.io.formats.headers import read_header

IMAGE_EXTENSIONS = (".nii.gz", ".nii")
QUERIES = ("t1w", "t2w", "flair", "dwi", "fmap", "mese", "gre")
# A filter file shared with fMRIPrep or QSIPrep may have these too.
_OTHER_TOOLS_QUERIES = ("bold", "sbref", "roi", "pet", "asl")
_ALIASES = {
    "sub": "subject",
    "ses": "session",
    "acq": "acquisition",
    "ce": "ceagent",
    "rec": "reconstruction",
    "dir": "direction",
}

Filters = Mapping[str, Mapping[str, Any]]


@dataclass(frozen=True)
class BidsName:
    """The parts of a file's name. Unlike pybids, it keeps entities that BIDS does not define."""

    path: Path
    entities: Mapping[str, str]
    suffix: str
    extension: str

    @classmethod
    def parse(cls, path: Path) -> BidsName:
        stem, dot, extension = path.name.partition(".")
        *pairs, suffix = stem.split("_")
        entities = {key: value for key, _, value in (pair.partition("-") for pair in pairs)}
        return cls(path, entities, suffix, dot + extension)

    @property
    def is_image(self) -> bool:
        return self.extension in IMAGE_EXTENSIONS


def list_folder(folder: Path) -> list[str]:
    """The names in a folder, hidden ones aside; none if there is no such folder."""
    try:
        return [name for name in os.listdir(folder) if not name.startswith(".")]  # noqa: PTH208
    except (FileNotFoundError, NotADirectoryError):
        return []
    except OSError as error:
        cause = f"the folder cannot be read ({error.strerror})"
        raise InputError(folder, cause, "Make it readable") from error


def in_natural_order(paths: Iterable[Path]) -> list[Path]:
    return sorted(paths, key=lambda path: natural_key(str(path)))


def names_in(folder: Path) -> list[BidsName]:
    return [BidsName.parse(folder / name) for name in sorted(list_folder(folder), key=natural_key)]


class Inheritance:
    """Finds the sidecars and gradient files that apply to an image, from the root downwards."""

    def __init__(self, root: Path) -> None:
        self.root = root
        self._listings: dict[Path, list[BidsName]] = {}

    def _belongs_to_other_image(self, name: BidsName, target: BidsName) -> bool:
        """Whether a file describes the image of its own name, and the target has its own set."""
        own = {".json": ".json", ".bdelta": ".bval", ".bshape": ".bval"}.get(name.extension)
        if own is None or name.entities == target.entities:
            return False
        alike = [n for n in self._listings[name.path.parent] if n.suffix == name.suffix]
        return any(n.is_image and n.entities == name.entities for n in alike) and any(
            (n.entities, n.extension) == (target.entities, own) for n in alike
        )

    def files(self, image: Path, extension: str) -> list[Path]:
        """The applicable files, the most specific last."""
        target, found = BidsName.parse(image), []
        for parent in reversed(image.relative_to(self.root).parents):
            folder = self.root / parent
            if folder not in self._listings:
                files = [name for name in list_folder(folder) if "." in name]
                self._listings[folder] = [BidsName.parse(folder / name) for name in sorted(files)]
            applicable = [
                name
                for name in self._listings[folder]
                if (name.suffix, name.extension) == (target.suffix, extension)
                and name.entities.items() <= target.entities.items()
                and not self._belongs_to_other_image(name, target)
            ]
            found += [name.path for name in sorted(applicable, key=lambda name: len(name.entities))]
        return found

    def nearest(self, image: Path, extensions: Iterable[str]) -> dict[str, Path]:
        return {ending: found[-1] for ending in extensions if (found := self.files(image, ending))}

    def sidecar(self, image: Path, notes: list[Note]) -> dict[str, Any]:
        merged: dict[str, Any] = {}
        for path in self.files(image, ".json"):
            merged |= read_json(path, notes)
        return merged

    def scan(self, path: Path, notes: list[Note]) -> Scan:
        """An image's header with its merged sidecars."""
        name = BidsName.parse(path)
        grid, volume_count = read_header(path, notes)
        sidecar = self.sidecar(path, notes)
        entities = {key: value for key, value in name.entities.items() if key not in ("sub", "ses")}
        return Scan(path, name.suffix, entities, sidecar, grid, volume_count)


@cache
def _pybids_entities() -> list[dict[str, Any]]:
    from bids.config import get_option

    path = Path(get_option("config_paths")["bids"])
    return json.loads(path.read_text(encoding="utf-8"))["entities"]


def _filter_value(path: Path, entity: str, value: Any) -> Any:
    from bids.layout import Query

    if isinstance(value, list) and value and not any(isinstance(item, list) for item in value):
        return [_filter_value(path, entity, item) for item in value]
    if value is None or value == "*":
        return Query.NONE if value is None else Query.ANY
    if not isinstance(value, str | int) or (entity == "run" and not str(value).isdecimal()):
        cause = f"the filter for '{entity}' is {value!r:.40}"
        raise InputError(path, cause, 'Give a label, a list of labels, null or "*"')
    return int(value) if entity == "run" else str(value)


def read_filters(path: Path | None) -> Filters:
    """pybids queries by kind of image. As in fMRIPrep, null means absent and "*" present."""
    if path is None:
        return {}
    known = sorted(entity["name"] for entity in _pybids_entities())
    filters: dict[str, dict[str, Any]] = {}
    for query, entities in read_json(path).items():
        if query.lower() in _OTHER_TOOLS_QUERIES:
            continue
        if query.lower() not in QUERIES or not isinstance(entities, dict):
            example = '{"t1w": {"acquisition": "mprage"}}'
            remedy = f"Give filters for {', '.join(QUERIES)}, as in {example}"
            raise InputError(path, f"'{query}' is not a filter", remedy)
        entities = {_ALIASES.get(key, key): value for key, value in entities.items()}
        if unknown := sorted(set(entities) - set(known)):
            cause = f"'{unknown[0]}' under '{query}' is not a BIDS entity"
            raise InputError(path, cause, f"Use one of {listing(known, len(known))}")
        filters[query.lower()] = {k: _filter_value(path, k, v) for k, v in entities.items()}
    return filters


def passes_filter(path: Path, wanted: Mapping[str, Any]) -> bool:
    """One query of :func:`read_filters`, for a file that is in no index."""
    from bids.layout import Query

    for entity in (entity for entity in _pybids_entities() if entity["name"] in wanted):
        found = re.search(entity["pattern"], f"/{path.parent.name}/{path.name}")
        value: Any = found and (int(found[1]) if entity["name"] == "run" else found[1])
        choices = wanted[entity["name"]]
        choices = choices if isinstance(choices, list) else [choices]
        if entity["name"] == "extension":
            choices = [f".{c.lstrip('.')}" if isinstance(c, str) else c for c in choices]
        if not (value in choices or Query.ANY in choices if found else Query.NONE in choices):
            return False
    return True


def _check_readable(folder: Path, depth: int) -> None:
    """A walk would silently skip a folder that it cannot open."""
    for name in list_folder(folder):
        if depth > 1:
            _check_readable(folder / name, depth - 1)


def _files_below(folder: Path) -> Iterator[Path]:
    """As pybids lists them: none that is hidden, and a Zarr folder as one file."""
    for parent, folders, files in os.walk(folder, followlinks=True):
        files += [name for name in folders if name.endswith(".zarr")]
        folders[:] = [name for name in folders if name not in files and not name.startswith(".")]
        yield from (Path(parent, name) for name in files if not name.startswith("."))


def index_participant(
    root: Path, subject: str, filters: Filters
) -> tuple[list[Path], dict[str, set[Path]]]:
    """Every file of a participant, and for each filter the files that pass it."""
    folder = root / f"sub-{subject}"
    _check_readable(folder, depth=3)
    passing = _apply_filters(folder, filters) if filters else {}
    return in_natural_order(_files_below(folder)), passing


def _apply_filters(folder: Path, filters: Filters) -> dict[str, set[Path]]:
    """The layout is rooted at one participant, so its cost does not grow with the dataset."""
    from bids.layout import BIDSLayout, BIDSLayoutIndexer

    real_folder = folder.resolve()
    # pybids looks for entities in the whole path, where a parent folder's name would mislead it.
    below_root = f"^{re.escape(str(real_folder))}.*?"
    wanted = {"subject", "suffix", "extension"}.union(*filters.values())
    entities = [
        entity | {"pattern": f"{below_root}(?:{entity['pattern']})"}
        for entity in _pybids_entities()
        if entity["name"] in wanted
    ]
    layout = BIDSLayout(
        real_folder,
        validate=False,
        config=[{"name": "participant", "entities": entities}],
        indexer=BIDSLayoutIndexer(index_metadata=False, ignore=[re.compile(r"/\.")]),
    )

    def in_dataset(files: Iterable[str]) -> set[Path]:
        return {folder / Path(file).relative_to(real_folder) for file in files}

    return {
        query: in_dataset(layout.get(return_type="filename", **wanted_entities))
        for query, wanted_entities in filters.items()
    }
