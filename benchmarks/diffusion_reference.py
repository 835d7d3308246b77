"""The whole stage on the simulated reference participant: its cost, and its errors of geometry.

python benchmarks/diffusion_reference.py [FOLDER]; the participant is written there unless it is.
"""

from __future__ import annotations

import resource
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from common import megabytes, show, timed
from diffusion_common import (
    diffusion_job,
    hippocampus_points,
    motion_errors,
    position_errors_mm,
    rms,
    run_stage,
)

from hippo_bids.simulate.diffusion.participant import (
    reference_acquisition,
    write_reference_participant,
)


def main(work: Path) -> None:
    bids = Path(sys.argv[1]).resolve() if len(sys.argv) > 1 else work / "bids"
    if not bids.exists():
        write_reference_participant(bids)
    truth = reference_acquisition()
    job = diffusion_job(bids, bids / "derivatives/labels", work / "work", threads=2)
    start_s = time.process_time()
    (head, _), seconds = timed(lambda: run_stage(job))
    peak_gb = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    show(
        [
            ("seconds on 2 threads", seconds, "480"),
            ("CPU seconds", time.process_time() - start_s, ""),
            ("peak GB", peak_gb, "4"),
            ("MB written", megabytes(job.outputs.root, "**/sub-01_*"), ""),
        ]
    )
    translations, rotations = motion_errors(head, truth)
    in_hippocampi = position_errors_mm(head, truth, hippocampus_points(job)[::20])
    rows: list[list[object]] = [
        ["b", "RMS mm", "RMS °", "target", "worst mm", "worst °", "hippocampi, RMS mm"]
    ]
    for bval in np.unique(truth.gradients.bvals):
        shell = truth.gradients.bvals == bval
        errors = (translations[shell], rotations[shell])
        worst = (float(np.linalg.norm(error, axis=1).max()) for error in errors)
        target = 0.3 if bval <= 3000 else 0.5
        rows.append([int(bval), *map(rms, errors), target, *worst, rms(in_hippocampi[shell])])
    show(rows)
    found, planted = {dropout[1:] for dropout in head.dropouts}, set(truth.dropouts.items())
    print(f"Dropouts: {len(found & planted)} of {len(planted)} found, {len(found - planted)} false")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        main(Path(folder))
