"""Reading a whole cohort's unfolded maps and lamella profiles."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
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
from hippo_bids.io.formats.tsv import MISSING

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
        stack = self.stacks.setdefault(key, MapStack(*key, item.unit))
        if item.unit != stack.unit:
            cause = f"it has {item.metric} in {item.unit}, but others have it in {stack.unit}"
            raise InputError(path, cause, _RERUN)
        if len(item.values) != self._shape[1]:
            cause = f"it has {len(item.values)} vertices, but others have {self._shape[1]}"
            raise InputError(path, cause, _RERUN)
        if hemi not in stack.sides:
            stack.sides[hemi] = np.full(self._shape, np.nan, self._dtype)
        stack.sides[hemi][row] = np.where(np.isfinite(item.values), item.values, np.nan)


@dataclass(frozen=True, eq=False)
class SpaceMaps:
    """``labels`` has the subfield that most people have at each vertex."""

    flat: FlatSurface
    labels: VertexLabels | None
    stacks: list[MapStack]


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


def read_space(
    found: Sequence[tuple[int, UnfoldedFiles]], visit_count: int, usable: Usable
) -> SpaceMaps:
    flat = gifti.read_flat_surface(found[0][1].flat)
    builder = StackBuilder(visit_count, len(flat.points), np.float32)
    votes: dict[str, Array] = defaultdict(lambda: np.zeros(len(flat.points), int))
    for row, files in found:
        maps = gifti.read_vertex_maps(files.maps)
        maps = [item for item in maps if usable(row, files.hemi, item.metric)]
        for item in maps:
            builder.add(row, files.hemi, item, files.maps)
        if maps and files.labels.exists():
            labels = gifti.read_vertex_labels(files.labels)
            if len(labels.values) != len(flat.points):
                raise InputError(files.labels, "it does not fit the maps beside it", _RERUN)
            for key, name in labels.names.items():
                votes[name] += labels.values == key
    return SpaceMaps(flat, _commonest_labels(votes), list(builder.stacks.values()))


@dataclass(frozen=True, eq=False)
class Profile:
    """One metric of one side of the visit in ``row``, at its own lamellae ``u``."""

    row: int
    hemi: str
    path: Path
    u: Array
    item: VertexMap


def read_profiles(output_dir: Path, visits: Sequence[VisitId], usable: Usable) -> list[Profile]:
    profiles = []
    for row, visit in enumerate(visits):
        if (path := lamella_profile.find_profile(output_dir / visit.folder)) is None:
            continue
        points = defaultdict(list)
        for line in lamella_profile.read_profile(path):
            points[line.hemi, line.metric, line.unit, line.acq].append((line.u, line.value))
        for (hemi, metric, unit, acq), pairs in points.items():
            if usable(row, hemi, metric):
                u, values = np.transpose(sorted(pairs))
                profiles.append(Profile(row, hemi, path, u, VertexMap(metric, unit, values, acq)))
    return profiles
