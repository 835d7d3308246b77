"""Reading a whole cohort's unfolded maps and lamella profiles."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from hippo_bids.core.cohort import MapStack
from hippo_bids.core.errors import InputError
from hippo_bids.core.image import Array
from hippo_bids.core.surfaces import FlatSurface, VertexLabels, VertexMap
from hippo_bids.core.visit_id import VisitId
from hippo_bids.io.derivatives import lamella_profile, unfolded
from hippo_bids.io.derivatives.unfolded import UnfoldedFiles
from hippo_bids.io.formats import gifti
from hippo_bids.io.formats.tsv import MISSING, plain_columns, plain_numbers

_RERUN = "Run the participant level again, with the same options for everyone"
# Given a visit's row, a side and a metric: whether its values may be used.
Usable = Callable[[int, str, str], bool]


class StackBuilder:
    """Collects single maps into stacks."""

    def __init__(self, visit_count: int, place_count: int, dtype: type) -> None:
        self._shape, self._dtype = (visit_count, place_count), dtype
        self.stacks: dict[tuple[str, str], MapStack] = {}

    def add(self, row: int, hemi: str, item: VertexMap, path: Path) -> None:
        key = (item.metric, item.acq or MISSING)
        stack = self.stacks.get(key) or self.stacks.setdefault(key, MapStack(*key, item.unit))
        if item.unit != stack.unit:
            cause = f"it has {item.metric} in {item.unit}, but others have it in {stack.unit}"
            raise InputError(path, cause, _RERUN)
        if len(item.values) != self._shape[1]:
            cause = f"it has {len(item.values)} vertices, but others have {self._shape[1]}"
            raise InputError(path, cause, _RERUN)
        if hemi not in stack.sides:
            stack.sides[hemi] = np.full(self._shape, np.nan, self._dtype)
        stack.sides[hemi][row] = item.values
        if np.count_nonzero(infinite := np.isinf(item.values)):
            stack.sides[hemi][row, infinite] = np.nan


@dataclass(frozen=True, eq=False)
class SpaceMaps:
    """``labels`` has the subfield that most people have at each vertex.

    Each of the ``stacks`` is read when it is asked for, so that only one need be in memory.
    """

    flat: FlatSurface
    labels: VertexLabels | None
    stacks: Iterator[MapStack]


def find_spaces(
    output_dir: Path, visits: Sequence[VisitId]
) -> dict[str, list[tuple[int, UnfoldedFiles]]]:
    """For each unfolded space, its files with the row of their visit."""
    spaces = defaultdict(list)
    for row, visit in enumerate(visits):
        for files in unfolded.find_unfolded(output_dir / visit.folder):
            spaces[files.space].append((row, files))
    return dict(sorted(spaces.items()))


def _commonest_labels(votes: Mapping[str, Array]) -> VertexLabels | None:
    if not votes:
        return None
    counts = np.array(list(votes.values()))
    keys = np.where(counts.any(axis=0), counts.argmax(axis=0) + 1, 0)
    return VertexLabels(keys, dict(enumerate(votes, 1)))


def list_metrics(output_dir: Path, visits: Sequence[VisitId]) -> list[str]:
    """Every metric of which any visit has an unfolded map."""
    found = (files for space in find_spaces(output_dir, visits).values() for _, files in space)
    return list(dict.fromkeys(m.metric for f in found for m in gifti.list_vertex_maps(f.maps)))


def read_space(
    found: Sequence[tuple[int, UnfoldedFiles]], visit_count: int, usable: Usable
) -> SpaceMaps:
    flat = gifti.read_flat_surface(found[0][1].flat)
    votes: dict[str, Array] = defaultdict(lambda: np.zeros(len(flat.points), int))
    places = defaultdict(list)
    for row, files in found:
        maps = [m for m in gifti.list_vertex_maps(files.maps) if usable(row, files.hemi, m.metric)]
        for item in maps:
            places[item.metric, item.acq].append((row, files, item))
        if maps and files.labels.exists():
            labels = gifti.read_vertex_labels(files.labels)
            if len(labels.values) != len(flat.points):
                raise InputError(files.labels, "it does not fit the maps beside it", _RERUN)
            for key, name in labels.names.items():
                votes[name] += labels.values == key

    def read_stack(key: tuple[str, str | None]) -> MapStack:
        builder = StackBuilder(visit_count, len(flat.points), np.float32)
        for row, files, stored in places[key]:
            builder.add(row, files.hemi, gifti.read_stored_map(files.maps, stored), files.maps)
        return builder.stacks.popitem()[1]

    return SpaceMaps(flat, _commonest_labels(votes), map(read_stack, places))


@dataclass(frozen=True, eq=False)
class Profile:
    """The maps of one side of the visit in ``row`` that share their lamellae ``u``."""

    row: int
    hemi: str
    path: Path
    u: Array
    items: list[VertexMap]


def _profile_columns(path: Path) -> tuple[Iterable[tuple[str, str, str, str]], Array]:
    """Each row's side, metric, unit and acq; and the rows' u and value."""
    with suppress(KeyError, ValueError):
        columns = plain_columns(path) or {}
        numbers = np.array([plain_numbers(columns["u"]), plain_numbers(columns["value"])])
        return zip(
            *(columns[key] for key in ("hemi", "metric", "unit", "acq")), strict=True
        ), numbers
    lines = lamella_profile.read_profile(path)
    keys = [(line.hemi, line.metric, line.unit, line.acq or MISSING) for line in lines]
    return keys, np.array([[line.u for line in lines], [line.value for line in lines]])


def read_profiles(output_dir: Path, visits: Sequence[VisitId], usable: Usable) -> list[Profile]:
    profiles: dict[tuple[int, str, bytes], Profile] = {}
    for row, visit in enumerate(visits):
        if (path := lamella_profile.find_profile(output_dir / visit.folder)) is None:
            continue
        (keys, numbers), places = _profile_columns(path), defaultdict(list)
        for place, key in enumerate(keys):
            places[key].append(place)
        for (hemi, metric, unit, acq), own in places.items():
            if usable(row, hemi, metric):
                u, values = numbers[:, own]
                order = u.argsort()
                new = Profile(row, hemi, path, u[order], [])
                item = VertexMap(metric, unit, values[order], acq)
                profiles.setdefault((row, hemi, new.u.tobytes()), new).items.append(item)
    return list(profiles.values())
