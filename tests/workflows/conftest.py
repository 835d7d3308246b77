from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import ndimage

from hippo_bids.core import Image
from hippo_bids.core.visit_id import VisitId
from hippo_bids.settings.general import SKIPPABLE_STEPS
from hippo_bids.simulate.bids import write_dataset, write_dwi, write_labels, write_scan
from hippo_bids.simulate.protocols import multi_shell

QUICK = ["--skip", *SKIPPABLE_STEPS]


@dataclass
class Study:
    """Two specimens with a T2w, labels and a DWI whose diffusivity is known."""

    root: Path

    def __post_init__(self):
        self.bids, self.labels = self.root / "raw dätä", self.root / "my labels"
        self.out = self.root / "out é"
        write_dataset(self.bids)
        for subject in ("01", "02"):
            self.write(subject, md_mm2_s=0.8e-3)

    def write(self, subject, md_mm2_s):
        visit, affine = VisitId(subject), np.diag([1.5, 1.5, 1.5, 1.0])
        texture = ndimage.gaussian_filter(np.random.default_rng(0).random((28, 32, 24)), 1.2)
        b0 = np.pad(1000 + 3000 * (texture - 0.5), 3).astype(np.float32)
        labels = np.zeros(b0.shape, np.uint8)
        labels[12:17, 10:28, 12:18], labels[17:22, 10:28, 12:18] = 1, 2
        gradients = multi_shell({1000: 12})
        signal = b0[..., None] * np.exp(-gradients.bvals * md_mm2_s)
        write_scan(self.bids, visit, "anat", "T2w", Image(b0, affine))
        write_dwi(self.bids, visit, Image(signal, affine), gradients)
        names = {1: "CA1", 2: "=<script>alert(1)</script>"}
        write_labels(self.labels, visit, Image(labels, affine), names, hemi="L")

    def arguments(self, *options):
        common = ["participant", "--nprocs", "1", "-d", f"labels={self.labels}", *QUICK]
        return [str(argument) for argument in (self.bids, self.out, *common, *options)]

    def table_path(self, subject="01"):
        return self.out / f"sub-{subject}/sub-{subject}_desc-regions_stats.tsv"

    def values(self, subject="01"):
        table = pd.read_csv(self.table_path(subject), sep="\t")
        return table[table.region == "hippocampus"].set_index("metric").value


@pytest.fixture
def study(tmp_path):
    return Study(tmp_path)
