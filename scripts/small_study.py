"""Six simulated specimens, small enough to check a container or a cluster in a minute.

Usage: python small_study.py FOLDER. It writes FOLDER/bids and FOLDER/labels.
"""

from __future__ import annotations

import sys
from pathlib import Path

import numpy as np
from scipy import ndimage

from hippo_bids.core import Image
from hippo_bids.core.visit_id import VisitId
from hippo_bids.io.formats.tsv import write_tsv
from hippo_bids.simulate.bids import write_dataset, write_dwi, write_labels, write_scan
from hippo_bids.simulate.protocols import multi_shell

AGES = {"01": 25, "02": 34, "03": 47, "04": 58, "05": 66, "06": 79}


def write_study(folder: Path) -> None:
    """Diffusivity rises with age."""
    bids, affine = folder / "bids", np.diag([1.5, 1.5, 1.5, 1.0])
    write_dataset(bids)
    rows = [(f"sub-{subject}", age, "FM"[age % 2]) for subject, age in AGES.items()]
    write_tsv(bids / "participants.tsv", ["participant_id", "age", "sex"], rows)
    gradients = multi_shell({1000: 20})
    for subject, age in AGES.items():
        visit, random = VisitId(subject), np.random.default_rng(age)
        texture = ndimage.gaussian_filter(random.random((22, 26, 18)), 1.2)
        b0 = np.pad(1000 + 3000 * (texture - 0.5), 3).astype(np.float32)
        signal = b0[..., None] * np.exp(-gradients.bvals * (0.7e-3 + 2e-6 * age))
        signal = np.abs(signal + random.normal(0, 5, signal.shape))
        labels = np.zeros(b0.shape, np.uint8)
        labels[10:14, 10:22, 10:14], labels[14:18, 10:22, 10:14] = 1, 2
        write_scan(bids, visit, "anat", "T2w", Image(b0, affine))
        write_dwi(bids, visit, Image(signal, affine), gradients)
        write_labels(folder / "labels", visit, Image(labels, affine), {1: "CA1", 2: "DG"}, hemi="L")


if __name__ == "__main__":
    write_study(Path(sys.argv[1]))
