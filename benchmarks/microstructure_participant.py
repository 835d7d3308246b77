"""Time and memory of the models for one simulated participant of the reference protocol.

The corrected boxes come from the work folder of an earlier run. Each timed run is the whole
command, with its start-up, the compilation of its kernels, the tables and the report.
"""

from __future__ import annotations

import os
import tempfile
from pathlib import Path

import numpy as np
from common import HIPPO_BIDS, megabytes, run_measured, show

from hippo_bids.core.image import Image
from hippo_bids.core.visit_id import VisitId
from hippo_bids.microstructure import Sandi
from hippo_bids.settings.general import SKIPPABLE_STEPS
from hippo_bids.simulate.bids import write_dataset, write_dwi, write_labels
from hippo_bids.simulate.microstructure.voxels import add_rician_noise, sandi_voxels
from hippo_bids.simulate.protocols import reference_protocol
from hippo_bids.simulate.vessels.phantom import centred_grid

SEMI_AXES_MM = (8, 22, 5.5)
SNR = 30


def simulate(root: Path, labels_root: Path) -> None:
    """Two hippocampi of 4 ml, in tissue that is drawn anew for each voxel."""
    generator, gradients, visit = np.random.default_rng(0), reference_protocol(), VisitId("01")
    coarse, fine = (centred_grid((88, 64, 32), (size_mm,) * 3) for size_mm in (2.0, 1.0))
    tissues = Sandi().signal(gradients, sandi_voxels(500, generator))
    signals = add_rician_noise(
        tissues[generator.integers(500, size=coarse.shape)], 1 / SNR, generator
    )
    write_dataset(root)
    write_dwi(root, visit, Image(1000 * signals, coarse.affine), gradients)
    for hemi, x_mm in (("L", -25), ("R", 25)):
        inside = np.linalg.norm((fine.points_mm() - [x_mm, 0, 0]) / SEMI_AXES_MM, axis=-1) < 1
        write_labels(labels_root, visit, Image(inside, fine.affine), {1: "hippocampus"}, hemi)


def measure(folder: Path) -> None:
    root, labels, out = folder / "bids", folder / "labels", folder / "out"
    simulate(root, labels)
    command = [*HIPPO_BIDS, root, out, "participant", "-d", f"labels={labels}", "--nprocs", 2]
    command += ["--skip", *SKIPPABLE_STEPS]
    run_measured([*command, "--models", "tensor"])
    rows = []
    for label, models, target in [("SANDI", ["--models", "sandi"], 30), ("all models", [], 120)]:
        os.environ["NUMBA_CACHE_DIR"] = str(folder / f"kernels-{target}")
        measured = run_measured([*command, *models])
        rows.append((f"{label}, both sides: seconds", measured.seconds, f"< {target}"))
        rows.append((f"{label}: peak GB", measured.peak_gb, "< 2"))
    show([*rows, ("all maps: MB", megabytes(out, "sub-01/dwi/*_dwimap.*"))])


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        measure(Path(scratch))
