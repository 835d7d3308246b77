"""The checks of one or two b=0 volumes, on faults put into the real series."""

from dataclasses import replace

import numpy as np
import pytest

from benchmarks import dwi_faults as faults
from benchmarks.diffusion_faults import SERIES
from hippo_bids.diffusion.screening.series_check import screen_series
from hippo_bids.diffusion.series import Series
from hippo_bids.io.readers import read_dwi


@pytest.fixture(scope="module", params=SERIES)
def acquired(real_data, request):
    return read_dwi(real_data / request.param / f"sub-01/dwi/{SERIES[request.param]}.nii.gz")


def screened(acquired, *b0_volumes):
    """The repairs and the notes of the series with these b=0 volumes, which come first."""
    weighted = np.flatnonzero(~acquired.gradients.is_b0)
    data = np.concatenate([np.stack(b0_volumes, 3), acquired.image.data[..., weighted]], 3)
    table = acquired.gradients.select(np.r_[[0] * len(b0_volumes), weighted])
    raw, notes = replace(acquired, image=acquired.image.with_data(data), gradients=table), []
    (series,) = screen_series(
        [Series.from_acquired(raw, [])], drift=True, outliers=True, is_brain=True, notes=notes
    )
    return series.repairs, notes


@pytest.mark.parametrize(
    ("gains", "repaired", "flags"),
    [
        ((1, 1), (1, 1), []),
        ((1, 0.6), (1, 0.6), []),
        ((1.5, 1), (1.5, 1), []),
        ((0.6, 1.5), (1, 1), ["b0-doubtful"]),
    ],
)
def test_of_two_b0_volumes_the_implausible_one_is_rescaled(acquired, gains, repaired, flags):
    repairs, notes = screened(acquired, *(gain * acquired.image.data[..., 0] for gain in gains))
    assert repairs.volume_faults[:2] == pytest.approx(repaired, abs=0.02)
    assert [note.code for note in notes if "only two b=0" in note.text] == flags
    assert len(notes) == len(flags)


def test_a_b0_whose_interleaved_halves_disagree_is_given_up(acquired):
    still = acquired.image.data[..., 0].astype(np.float32)
    moved = faults.moved(still, acquired.image.affine, np.array([4.0, 0, 0]), np.array([0, 3.0, 0]))
    torn = np.where(np.arange(still.shape[2]) % 2, moved, still)

    repairs, notes = screened(acquired, still, torn)

    assert repairs.lost[1].all() and not repairs.lost[0].any()
    assert ["interleaved slices of volume 1" in note.text for note in notes] == [True]
