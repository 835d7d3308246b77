import nibabel as nib
import numpy as np
import pytest

from hippo_bids.core.gradients import GradientTable
from hippo_bids.microstructure import Dki, Noddi, Qti, Sandi, Tensor, echo_time_factors


def test_liquid_crystal_has_full_micro_anisotropy(real_data):
    root = real_data / "liquid-crystal"
    stem = root / "sub-01/dwi/sub-01_dwi"
    bvals, bvecs, bdeltas = (np.loadtxt(f"{stem}.{kind}") for kind in ("bval", "bvec", "bdelta"))
    box = nib.load(root / "derivatives/box/sub-01/anat/sub-01_hemi-L_dseg.nii.gz").get_fdata() > 0
    signals = np.asarray(nib.load(f"{stem}.nii.gz").dataobj)[box]
    maps = Qti().fit(signals, GradientTable.create(bvals, bvecs.T, bdeltas))
    assert np.nanmedian(maps["ufa"].values) >= 0.95
    assert np.median(maps["md"].values) == pytest.approx(0.38e-3, rel=0.05)
    assert np.median(maps["fa"].values) == pytest.approx(0.56, abs=0.02)


def test_the_genu_of_the_corpus_callosum_fits_as_white_matter(real_data):
    scheme = np.loadtxt(real_data / "high-b/isbi_schemefile.txt", comments="%")
    strength, big, small, echo_time = scheme[:, 3:].T
    bvals = (2.675e8 * strength * small) ** 2 * (big - small / 3) * 1e-6
    gradients = GradientTable.create(bvals, scheme[:, :3], 1.0, big, small, echo_time)
    signals = np.loadtxt(real_data / "high-b/genu.txt", comments="%").T
    factors = echo_time_factors(signals, gradients)
    noise_sd = signals[:, gradients.is_b0 & (echo_time == echo_time.max())].std(axis=1).mean()
    plausible = [
        (Tensor(), {"fa": (0.7, 0.95), "md": (0.6e-3, 0.95e-3)}),
        (Dki(), {"mk": (0.8, 1.5), "ak": (0.2, 0.8), "rk": (1.5, 3.5)}),
        (Noddi(), {"icvf": (0.5, 0.8), "isovf": (0, 0.2), "od": (0.01, 0.1)}),
        (Sandi(), {"fneurite": (0.5, 0.8), "fsoma": (0, 0.2), "din": (1.7e-3, 2.8e-3)}),
    ]
    for model, ranges in plausible:
        maps = model.fit(signals * factors, gradients, noise_sd * factors)
        for name, (low, high) in ranges.items():
            assert low < np.median(maps[name].values) < high, f"{model.name} {name}"
