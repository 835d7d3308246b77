"""Real voxels of the test data, as arrays for the tests and benchmarks of the models."""

from __future__ import annotations

from pathlib import Path

import numpy as np

from hippo_bids.core.gradients import GradientTable
from hippo_bids.core.image import Array
from hippo_bids.io.formats.images import read_image
from hippo_bids.microstructure import echo_time_factors

GYROMAGNETIC_RATIO = 2.675987e8


def liquid_crystal(real_data: Path) -> tuple[Array, GradientTable]:
    """The centre of the phantom of Szczepankiewicz, Hoge and Westin 2019, in the bvecs' frame."""
    root = real_data / "liquid-crystal"
    stem = root / "sub-01/dwi/sub-01_dwi"
    bvals, bvecs, bdeltas = (np.loadtxt(f"{stem}.{kind}") for kind in ("bval", "bvec", "bdelta"))
    box = read_image(root / "derivatives/box/sub-01/anat/sub-01_hemi-L_dseg.nii.gz").data > 0
    signals = read_image(stem.with_suffix(".nii.gz")).data[box]
    return signals, GradientTable.create(bvals, bvecs.T, bdeltas)


def genu(real_data: Path) -> tuple[Array, GradientTable, Array]:
    """Six voxels of Ferizi et al. 2017 brought to one echo time, and their noise levels."""
    scheme = np.loadtxt(real_data / "high-b/isbi_schemefile.txt", comments="%")
    strength, big, small, echo_time = scheme[:, 3:].T
    bvals = (GYROMAGNETIC_RATIO * strength * small) ** 2 * (big - small / 3) * 1e-6
    gradients = GradientTable.create(bvals, scheme[:, :3], 1.0, big, small, echo_time)
    signals = np.loadtxt(real_data / "high-b/genu.txt", comments="%").T
    factors = echo_time_factors(signals, gradients)
    noise_sd = signals[:, gradients.is_b0 & (echo_time == echo_time.max())].std(axis=1).mean()
    return signals * factors, gradients, noise_sd * factors
