"""Which diffusion series of a visit make up one acquisition."""

from __future__ import annotations

import re
from collections.abc import Sequence

import numpy as np

from hippo_bids.core.gradients import GradientTable
from hippo_bids.io.bids.visit import DiffusionScan

_SHAPES = {"lte": 1.0, "ste": 0.0, "pte": -0.5}
# Labels that name a part of an acquisition: a polarity, a set of directions, a shell.
_PART_LABEL = re.compile(r"(AP|PA|LR|RL|dir\d+|\d+dirs?|b\d+|part\d+)+", re.IGNORECASE)
_FEWEST_WEIGHTED_VOLUMES = 6
_SAME_SHELL_FRACTION = 0.08


def group_series(scans: Sequence[DiffusionScan]) -> dict[str | None, tuple[DiffusionScan, ...]]:
    """The series to merge, under the ``acq`` label of their outputs (None if there is one group).

    Runs, polarities, b-tensor shapes and shells belong together. Two ``acq`` labels are kept
    separate if their voxel sizes differ or one repeats the other's shells, as a shortened protocol
    does. So are two ``rec`` labels. A series with almost no diffusion weighting, such as a
    reverse-polarity b=0, joins every group with its voxel size.
    """
    families: dict[str, list[DiffusionScan]] = {}
    is_repeated = len({scan.entities.get("rec") for scan in scans}) > 1
    for scan in scans:
        reconstruction = scan.entities.get("rec", "") if is_repeated else ""
        families.setdefault(_protocol_label(scan) + reconstruction, []).append(scan)
    complete = {label: family for label, family in families.items() if _is_weighted(family)}
    shared = [scan for label in families if label not in complete for scan in families[label]]

    clusters: list[list[str]] = []
    for label in sorted(complete):
        for cluster in clusters:
            repeats = any(_repeats(complete[label], complete[other]) for other in cluster)
            if not repeats and _same_voxels(complete[label][0], complete[cluster[0]][0]):
                cluster.append(label)
                break
        else:
            clusters.append([label])
    if len(clusters) < 2:
        return {None: tuple(scans)} if scans else {}
    groups = {"".join(c) or None: [s for label in c for s in complete[label]] for c in clusters}
    for scan in shared:
        alike = [group for group in groups.values() if _same_voxels(scan, group[0])]
        for group in alike or groups.values():
            group.append(scan)
    return {acq: tuple(group) for acq, group in groups.items()}


def _same_voxels(one: DiffusionScan, other: DiffusionScan) -> bool:
    """Series with different voxel sizes differ in partial volume, which would mimic diffusion."""
    first, second = (np.sort(scan.grid.voxel_size_mm) for scan in (one, other))
    return bool(np.allclose(first, second, rtol=0.1))


def _protocol_label(scan: DiffusionScan) -> str:
    """The ``acq`` label without what names only a part of the protocol."""
    label = scan.entities.get("acq", "")
    shapes = scan.gradients.bdeltas[~scan.gradients.is_b0]
    for name, bdelta in _SHAPES.items():
        if np.allclose(shapes, bdelta, atol=0.05):
            label = re.sub(f"^{name}|{name}$", "", label, flags=re.IGNORECASE)
    label = re.sub(r"(?<![A-Z])(AP|PA)$", "", label)
    return "" if _PART_LABEL.fullmatch(label) else label


def _table(family: Sequence[DiffusionScan]) -> GradientTable:
    return GradientTable.concatenate([scan.gradients for scan in family])


def _is_weighted(family: Sequence[DiffusionScan]) -> bool:
    return int(np.sum(~_table(family).is_b0)) >= _FEWEST_WEIGHTED_VOLUMES


def _repeats(first: Sequence[DiffusionScan], second: Sequence[DiffusionScan]) -> bool:
    """Whether every shell of one family is also a shell of the other."""
    same = np.array(
        [
            [
                one.bdelta == other.bdelta
                and abs(one.bval - other.bval) <= _SAME_SHELL_FRACTION * max(one.bval, other.bval)
                for other in _table(second).shells()
            ]
            for one in _table(first).shells()
        ]
    )
    return bool(same.any(axis=0).all() or same.any(axis=1).all())
