import numpy as np
import pytest

from hippo_bids.microstructure import Dki, Noddi, Qti, Sandi, Tensor
from hippo_bids.simulate.microstructure.samples import genu, liquid_crystal


def test_liquid_crystal_has_full_micro_anisotropy(real_data):
    maps = Qti().fit(*liquid_crystal(real_data))
    assert np.nanmedian(maps["ufa"].values) >= 0.95
    assert np.median(maps["md"].values) == pytest.approx(0.38e-3, rel=0.05)
    assert np.median(maps["fa"].values) == pytest.approx(0.56, abs=0.02)


def test_the_genu_of_the_corpus_callosum_fits_as_white_matter(real_data):
    plausible = [
        (Tensor(), {"fa": (0.7, 0.95), "md": (0.6e-3, 0.95e-3)}),
        (Dki(), {"mk": (0.8, 1.5), "ak": (0.2, 0.8), "rk": (1.5, 3.5)}),
        (Noddi(), {"icvf": (0.5, 0.8), "isovf": (0, 0.2), "od": (0.01, 0.1)}),
        (Sandi(), {"fneurite": (0.5, 0.8), "fsoma": (0, 0.2), "din": (1.7e-3, 2.8e-3)}),
    ]
    for model, ranges in plausible:
        maps = model.fit(*genu(real_data))
        for name, (low, high) in ranges.items():
            assert low < np.median(maps[name].values) < high, f"{model.name} {name}"
