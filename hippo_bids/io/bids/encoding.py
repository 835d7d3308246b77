"""From a series' gradient files and sidecar to its table in world coordinates."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from hippo_bids.core.errors import InputError
from hippo_bids.core.gradients import GradientTable, bvecs_to_world
from hippo_bids.core.image import Array
from hippo_bids.core.notes import Note
from hippo_bids.core.text import listing
from hippo_bids.io.bids import sidecars
from hippo_bids.io.bids.gradients import count_values, read_bdeltas, read_bvals, read_bvecs
from hippo_bids.io.bids.visit import DiffusionScan, Scan
from hippo_bids.settings.general import InputOptions

GRADIENT_EXTENSIONS = (".bval", ".bvec", ".bdelta", ".bshape")
# Maps that scanners compute from a series, and that end up beside it.
DERIVED_MAPS = frozenset({"adc", "expadc", "fa", "colfa", "trace", "tracew"})

_ALWAYS_B0_S_MM2 = 20.0
_MAYBE_B0_S_MM2 = 80.0
_SHELL_DIRECTIONS = 3
_SHAPES = {"LTE": 1.0, "STE": 0.0, "PTE": -0.5}
_BIG_DELTA_KEYS = ("BigDelta", "LargeDelta", "DiffusionGradientSeparation")
_SMALL_DELTA_KEYS = ("SmallDelta", "DiffusionGradientDuration")
TIMING_KEYS = (*_BIG_DELTA_KEYS, *_SMALL_DELTA_KEYS, "EchoTime")


@dataclass(frozen=True, eq=False)
class StoredEncoding:
    """A series' encoding as stored in its files, with one row per volume."""

    scan: Scan
    bvals: Array
    bvecs: Array
    bdeltas: Array

    @property
    def has_plain_b0(self) -> bool:
        return bool((self.bvals <= _ALWAYS_B0_S_MM2).any())

    @property
    def has_direction(self) -> Array:
        return np.linalg.norm(self.bvecs, axis=1) > 1e-4

    @property
    def is_spherical(self) -> Array:
        return np.abs(self.bdeltas) < 0.05


def _shape_in_name(label: str) -> float | None:
    """LTE, STE or PTE as the label or a word of it: 'b2000ste' and 'mddSTE', but not 'HASTE'."""
    words = re.findall(r"[A-Z]{2,}(?![a-z])|[A-Z]?[a-z]+", label) + re.findall(r"[A-Za-z]+", label)
    shapes = {_SHAPES[word.upper()] for word in words if word.upper() in _SHAPES}
    return shapes.pop() if len(shapes) == 1 else None


def states_btensor_shape(
    entities: Mapping[str, str], sidecar: Mapping[str, Any], files: Mapping[str, Path]
) -> bool:
    """Whether a series comes with anything that may make its encoding other than linear."""
    return (
        ".bdelta" in files
        or ".bshape" in files
        or sidecar.get("BDelta", 1) != 1
        or _shape_in_name(entities.get("acq", "")) not in (None, 1)
    )


def _bdeltas(scan: Scan, files: Mapping[str, Path], weighted: Array, notes: list[Note]) -> Array:
    count = scan.volume_count
    stated = {
        files[extension].name: read_bdeltas(files[extension], count, notes)
        for extension in (".bdelta", ".bshape")
        if extension in files
    }
    if (values := sidecars.numbers(scan.sidecar, "BDelta", scan.path, count)) is not None:
        stated["BDelta in the sidecar"] = values
    label = scan.entities.get("acq", "")
    if (shape := _shape_in_name(label)) is not None:
        if not stated:
            text = f"The b-tensor shape of {scan.path.name} was taken from its name: {shape:g}."
            notes.append(Note("assumed", text))
        if not stated or label.upper() in _SHAPES:
            stated[f"acq-{label}"] = np.full(count, shape)
    if not stated:
        return np.ones(count)
    (source, bdeltas), *others = stated.items()
    if not ((bdeltas >= -0.51) & (bdeltas <= 1.01))[weighted].all():
        cause = f"{source} has values outside −0.5 to 1"
        raise InputError(scan.path, cause, "Give 1 for linear, 0 for spherical, −0.5 for planar")
    for other, values in others:
        if not np.allclose(bdeltas[weighted], values[weighted], atol=0.05):
            cause = f"{source} and {other} give different b-tensor shapes"
            raise InputError(scan.path, cause, "Correct or remove the wrong one")
    return np.where(weighted, np.clip(bdeltas, -0.5, 1.0), 1.0)


def lacks_bvals(scan: Scan, files: Mapping[str, Path]) -> bool:
    """Whether it has no .bval, or only inherits that of a series of another length."""
    if ".bval" not in files:
        return True
    is_own = files[".bval"].stem == scan.path.name.partition(".")[0]
    return not is_own and count_values(files[".bval"]) != scan.volume_count


def as_unweighted(scan: Scan) -> StoredEncoding:
    count = scan.volume_count
    return StoredEncoding(scan, np.zeros(count), np.zeros((count, 3)), np.ones(count))


def read_encoding(scan: Scan, files: Mapping[str, Path], notes: list[Note]) -> StoredEncoding:
    """Read the gradient files, given by extension."""
    is_bval_alone = ".bval" in files and ".bvec" not in files
    if is_bval_alone and not read_bvals(files[".bval"], scan.volume_count, []).any():
        notes.append(Note("assumed", f"{scan.path.name} has no .bvec, and at b=0 needs none."))
        return as_unweighted(scan)
    if missing := [extension for extension in (".bval", ".bvec") if extension not in files]:
        names = " and ".join(scan.path.name.partition(".")[0] + ending for ending in missing)
        cause = f"it has no {' and no '.join(missing)} file"
        raise InputError(scan.path, cause, f"Put {names} beside it")
    bvals = read_bvals(files[".bval"], scan.volume_count, notes)
    bvecs = read_bvecs(files[".bvec"], scan.volume_count, notes)
    return StoredEncoding(
        scan, bvals, bvecs, _bdeltas(scan, files, bvals > _ALWAYS_B0_S_MM2, notes)
    )


def _find_b0(stored: StoredEncoding, visit_has_b0: bool) -> Array:
    """Distinguish a b=0 that is stored as about 60 from a true shell at b=50."""
    plain = stored.bvals <= _ALWAYS_B0_S_MM2
    low = ~plain & (stored.bvals <= _MAYBE_B0_S_MM2)
    vectors = stored.bvecs[low & stored.has_direction]
    directions = np.unique((vectors / np.linalg.norm(vectors, axis=1)[:, None]).round(2), axis=0)
    is_shell = len(directions) >= _SHELL_DIRECTIONS or stored.is_spherical[low].any()
    undirected = low & ~stored.has_direction & ~stored.is_spherical
    if is_shell and undirected.any() and not plain.any():
        return undirected
    return plain if is_shell and visit_has_b0 else plain | low


def _pulse_time_s(
    scan: Scan, keys: tuple[str, ...], override_ms: float | None, notes: list[Note]
) -> Array:
    if override_ms is not None:
        return np.full(scan.volume_count, override_ms / 1000)
    stated = {
        key: values
        for key in keys
        if (values := sidecars.seconds(scan.sidecar, key, scan.path, scan.volume_count, notes))
        is not None
    }
    times = next(iter(stated.values()), np.zeros(scan.volume_count))
    if not all(np.allclose(times, other, rtol=0.01) for other in stated.values()):
        cause = f"{' and '.join(stated)} in its sidecar disagree"
        raise InputError(scan.path, cause, "Keep the right one")
    return np.where(times > 0, times, np.nan)


def _note_lengths(stored: StoredEncoding, directed: Array, notes: list[Note]) -> None:
    lengths = np.linalg.norm(stored.bvecs[directed], axis=1)
    if (np.abs(lengths - 1) <= 0.01).all():
        return
    text = (
        f"The vectors of {stored.scan.path.name} were scaled to unit length, and its b-values "
        "were kept."
    )
    if np.ptp(lengths) > 0.1 * lengths.max() and np.ptp(stored.bvals[directed]) < 50:
        text += " If their lengths encode shells, multiply each b-value by the squared length."
        notes.append(Note("warning", text, code="bvec-lengths"))
    else:
        notes.append(Note("assumed", text))


def diffusion_scan(
    stored: StoredEncoding, options: InputOptions, visit_has_b0: bool, notes: list[Note]
) -> DiffusionScan:
    """Decide which volumes are b=0, drop trace images and convert bvecs to world axes."""
    scan, name = stored.scan, stored.scan.path.name
    if options.b0_threshold is None:
        is_b0 = _find_b0(stored, visit_has_b0)
    else:
        is_b0 = stored.bvals <= options.b0_threshold
    if (highest := stored.bvals[is_b0].max(initial=0)) > 0:
        text = f"In {name}, b-values up to {highest:g} count as b=0; --b0-threshold changes that."
        notes.append(Note("assumed", text))
    is_trace = ~is_b0 & ~stored.has_direction & ~stored.is_spherical
    if is_trace.any():
        numbers = listing([str(index + 1) for index in np.flatnonzero(is_trace)])
        if is_trace.sum() > 5 and is_trace.sum() > (~is_b0).sum() / 2:
            raise InputError(
                scan.path,
                f"{is_trace.sum()} of its diffusion-weighted volumes have no direction",
                "Correct the .bvec; for spherical encoding, add a .bdelta file or acq-STE",
            )
        text = (
            f"Volume {numbers} of {name} has b>0 but no direction, and was dropped as a trace "
            "image."
        )
        notes.append(Note("assumed", text))
    _note_lengths(stored, ~is_b0 & ~is_trace & ~stored.is_spherical, notes)

    big_delta_s = _pulse_time_s(scan, _BIG_DELTA_KEYS, options.big_delta, notes)
    small_delta_s = _pulse_time_s(scan, _SMALL_DELTA_KEYS, options.small_delta, notes)
    if (small_delta_s > big_delta_s).any():
        raise InputError(
            scan.path,
            "its pulse duration (SmallDelta) is longer than the pulse separation (BigDelta)",
            "Correct the sidecar, or --small-delta and --big-delta",
        )
    echo_time_s = sidecars.seconds(scan.sidecar, "EchoTime", scan.path, scan.volume_count, notes)
    directions = bvecs_to_world(stored.bvecs, scan.grid.affine)
    directions[~stored.has_direction] = (1, 0, 0)  # arbitrary for spherical encoding
    table = GradientTable.create(
        np.where(is_b0, 0.0, stored.bvals),
        directions,
        np.where(is_b0, 1.0, stored.bdeltas),
        big_delta_s,
        small_delta_s,
        np.nan if echo_time_s is None else echo_time_s,
    )
    kept = np.flatnonzero(~is_trace)
    return DiffusionScan(**vars(scan), gradients=table.select(kept), kept_volumes=kept)


def b0_series(
    scan: Scan, bval_path: Path, b0_threshold: float | None, notes: list[Note]
) -> DiffusionScan:
    """A field-map series with only its b=0 volumes kept."""
    bvals = read_bvals(bval_path, scan.volume_count, notes)
    kept = np.flatnonzero(bvals <= (b0_threshold or _MAYBE_B0_S_MM2))
    if not kept.size:
        raise InputError(scan.path, "this field map has no b=0 volume", f"Check {bval_path.name}")
    if len(kept) < len(bvals):
        text = f"Of the {len(bvals)} volumes of {scan.path.name}, the {len(kept)} at b=0 are used."
        notes.append(Note("info", text))
    times_s = sidecars.seconds(scan.sidecar, "EchoTime", scan.path, scan.volume_count, [])
    echo_time_s = np.nan if times_s is None else times_s[kept]
    table = GradientTable.create(
        np.zeros(len(kept)), np.zeros((len(kept), 3)), echo_time_s=echo_time_s
    )
    return DiffusionScan(**vars(scan), gradients=table, kept_volumes=kept)
