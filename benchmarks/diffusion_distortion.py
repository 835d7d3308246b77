"""Simulated susceptibility distortion: the error left in the hippocampi, coregistration included.

python benchmarks/diffusion_distortion.py [KIND...] [DIRECTION...]
"""

from __future__ import annotations

import sys
import tempfile
from pathlib import Path

import numpy as np
from common import show
from diffusion_common import diffusion_job, head_of, hippocampus_points, position_errors_mm, rms

from hippo_bids.simulate.diffusion.head import Brain
from hippo_bids.simulate.diffusion.participant import FIELD_MAP_KINDS, write_participant
from hippo_bids.simulate.diffusion.scanner import Acquisition, pose, scanner_grid
from hippo_bids.simulate.protocols import multi_shell

VOXEL_MM = 2.5
KINDS = (*FIELD_MAP_KINDS, "none")
DIRECTIONS = ("i", "i-", "j", "j-", "k", "k-")


def errors_voxels(brain: Brain, kind: str, direction: str) -> tuple[float, float]:
    """The RMS displacement before correction and after."""
    table = multi_shell({1000.0: 1})
    poses = np.array([pose(np.array([2, -3, 1.5]), np.array([3, -1, 2]))] * len(table))
    truth = Acquisition(
        scanner_grid((76, 88, 72), VOXEL_MM, -10), table, poses, direction, 0.09, shading=0.4
    )
    with tempfile.TemporaryDirectory() as folder:
        bids = Path(folder, "bids")
        write_participant(bids, brain, truth, None if kind == "none" else kind)
        labels, work = bids / "derivatives/labels", Path(folder, "work")
        job = diffusion_job(bids, labels, work, "--no-bias-correction")
        points = hippocampus_points(job)
        after = position_errors_mm(head_of(job), truth, points)[0] / VOXEL_MM
    undistorted = truth.grid.to_voxel(points @ poses[0, :3, :3].T + poses[0, :3, 3])
    return rms(truth.true_indices(0, points) - undistorted), rms(after)


def main() -> None:
    kinds = [kind for kind in KINDS if kind in sys.argv] or KINDS
    directions = [direction for direction in DIRECTIONS if direction in sys.argv] or DIRECTIONS
    brain = Brain.create(VOXEL_MM)
    rows: list[list[object]] = [["RMS voxels (target 0.3)", "uncorrected", *directions]]
    for kind in kinds:
        before, after = zip(*(errors_voxels(brain, kind, way) for way in directions), strict=True)
        rows.append([kind, round(before[0], 2), *(round(error, 3) for error in after)])
    show(rows)


if __name__ == "__main__":
    main()
