"""Simulated diffusion participants as BIDS datasets."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path

import numpy as np

from hippo_bids.core.gradients import GradientTable
from hippo_bids.core.image import Array, Image, transform_points
from hippo_bids.core.visit_id import VisitId
from hippo_bids.simulate.bids import write_dataset, write_dwi, write_labels, write_scan
from hippo_bids.simulate.diffusion.head import Brain, hippocampus_labels
from hippo_bids.simulate.diffusion.scanner import (
    Acquisition,
    gradient_echo,
    off_resonance_hz,
    pose,
    restless_poses,
    scanner_grid,
)
from hippo_bids.simulate.protocols import reference_protocol

FIELD_MAP_KINDS = ("epi", "phasediff", "two-phase", "fieldmap")
_VISIT = VisitId("01")
_ECHO_TIMES_S = (0.00492, 0.00738)


def reference_acquisition(seed: int = 0) -> Acquisition:
    """Ma et al.'s 104 × 104 × 66 × 416 series of a restless person, at an SNR of about 33."""
    rng, table = np.random.default_rng(seed), reference_protocol()
    poses = restless_poses(len(table), 1.0, rng) @ pose(
        np.array([2, -3, 1.5]), np.array([3, -1, 2])
    )
    spoilt = rng.choice(np.flatnonzero(table.bvals > 500), 12, replace=False)
    dropouts = {int(volume): int(rng.integers(18, 45)) for volume in spoilt}
    grid = scanner_grid((104, 104, 66), 2.0, tilt_degrees=-10)
    return Acquisition(grid, table, poses, eddy_mm=1.0, shading=0.4, dropouts=dropouts)


def write_reference_participant(root: Path, seed: int = 0) -> None:
    """The reference protocol at full size, with a 1 mm T1w and a reverse-polarity b=0.

    About 400 MB and a minute of one core.
    """
    write_participant(root, Brain.create(2.0), reference_acquisition(seed), "epi", seed)


def write_participant(
    root: Path, brain: Brain, acquisition: Acquisition, field_map: str | None, seed: int = 0
) -> None:
    """sub-01, with one of ``FIELD_MAP_KINDS`` or none, and rough labels in derivatives/labels."""
    rng = np.random.default_rng(seed)
    write_dataset(root)
    step = max(1, int(brain.grid.voxel_size_mm.min() // 2))
    t1w = Brain.t1w()
    t1w = replace(
        t1w, data=t1w.data[::step, ::step, ::step], affine=t1w.affine * [step, step, step, 1]
    )
    write_scan(root, _VISIT, "anat", "T1w", t1w.with_data(np.rint(t1w.data).astype(np.int16)))
    near = t1w.crop(tuple(slice(a // step, b // step) for a, b in ((54, 142), (86, 138), (38, 80))))
    names = {1: "Left-Hippocampus", 2: "Right-Hippocampus"}
    write_labels(root / "derivatives" / "labels", _VISIT, hippocampus_labels(near.grid), names)
    image = acquisition.acquire(brain, rng)
    dwi = write_dwi(root, _VISIT, image, acquisition.gradients, acquisition.sidecar)
    if field_map is None:
        return
    pairing = {"IntendedFor": f"bids::{dwi.relative_to(root).as_posix()}"}
    moved = pose(np.array([0.6, -0.5, 0.8]), np.array([0.7, -0.4, 0.5])) @ acquisition.poses[0]
    if field_map != "epi":
        _write_gradient_echo(root, brain, moved, field_map, pairing, rng)
        return
    code = acquisition.phase_encoding
    reverse = replace(
        acquisition,
        gradients=GradientTable.create(np.zeros(2), np.zeros((2, 3))),
        poses=np.array([moved, moved]),
        phase_encoding=code[0] if code.endswith("-") else f"{code}-",
        dropouts={},
    )
    image = reverse.acquire(brain, rng)
    write_scan(root, _VISIT, "fmap", "epi", image, reverse.sidecar | pairing, dir="reverse")


def _write_gradient_echo(
    root: Path,
    brain: Brain,
    to_scanner: Array,
    kind: str,
    pairing: dict[str, str],
    rng: np.random.Generator,
) -> None:
    voxel_mm = max(3.0, float(brain.grid.voxel_size_mm.min()))
    across, up = int(216 / voxel_mm), int(168 / voxel_mm)
    grid = scanner_grid((across, across, up), voxel_mm)
    first, second = (
        echo.data for echo in gradient_echo(brain, grid, to_scanner, _ECHO_TIMES_S, rng)
    )
    difference = np.angle(second * first.conj())
    first_s, second_s = _ECHO_TIMES_S
    scans: dict[str, tuple[Array, dict[str, str | float]]]
    if kind == "phasediff":
        stored = np.rint(difference / np.pi * 4096).clip(-4096, 4094).astype(np.int16)
        scans = {"phasediff": (stored, {"EchoTime1": first_s, "EchoTime2": second_s})}
    elif kind == "two-phase":
        scans = {
            f"phase{echo}": (np.floor((np.angle(data) / np.pi + 1) * 2047.9), {"EchoTime": time_s})
            for echo, data, time_s in ((1, first, first_s), (2, second, second_s))
        }
    else:
        head_mm = transform_points(np.linalg.inv(to_scanner), grid.points_mm())
        hz = (off_resonance_hz(head_mm) + rng.normal(0, 2, grid.shape)) * (np.abs(first) > 100)
        scans = {"fieldmap": (hz, {"Units": "Hz"})}
    for suffix, (data, sidecar) in scans.items():
        write_scan(root, _VISIT, "fmap", suffix, Image(data, grid.affine), sidecar | pairing)
    suffix = "magnitude" if kind == "fieldmap" else "magnitude1"
    write_scan(root, _VISIT, "fmap", suffix, Image(np.abs(first), grid.affine))
