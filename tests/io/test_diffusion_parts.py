"""The phase of a diffusion series, and what its sidecar says of slices and reconstruction."""

import numpy as np
import pytest

from hippo_bids.io.bids.readout import read_readout
from hippo_bids.io.bids.voxels import read_dwi_phase

DWI = "sub-01/dwi/sub-01_"


def test_a_phase_image_named_as_a_run_is_left_out(dataset, said):
    dataset.dwi(f"{DWI}run-1_dwi")
    dataset.dwi(f"{DWI}run-2_dwi", sidecar={"ImageType": ["ORIGINAL", "PRIMARY", "P", "ND"]})
    visit = dataset.visit()
    assert [scan.entities["run"] for scan in visit.dwi] == ["1"]
    assert "phase image by its ImageType" in said(visit)


def test_part_phase_goes_with_its_magnitude(dataset):
    dataset.dwi(f"{DWI}part-mag_dwi")
    dataset.image(
        f"{DWI}part-phase_dwi.nii.gz", np.resize(np.int16([-2048, 2048, 0]), (4, 5, 6, 4))
    )
    (scan,) = dataset.visit().dwi
    assert np.unique(read_dwi_phase(scan).data) == pytest.approx([-np.pi / 2, 0, np.pi / 2])


@pytest.mark.parametrize(
    ("sidecar", "order"),
    [
        ({"SliceTiming": [0, 1, 2, 3, 4, 5]}, [0, 1, 2, 3, 4, 5]),
        ({"SliceTiming": [0, 1, 2, 3, 4, 5], "SliceEncodingDirection": "k-"}, [5, 4, 3, 2, 1, 0]),
        ({"MultibandAccelerationFactor": 2}, [0, 2, 1, 0, 2, 1]),
        ({"SliceTiming": [0, 1]}, None),
        ({"SliceTiming": "interleaved"}, None),
    ],
)
def test_the_order_of_the_slices(dataset, sidecar, order):
    dataset.dwi(f"{DWI}dwi", sidecar={"SliceEncodingDirection": "k"} | sidecar)
    times_s = read_readout(dataset.visit().dwi[0], []).slice_times_s
    assert (
        None if times_s is None else np.unique(times_s, return_inverse=True)[1].tolist()
    ) == order


@pytest.mark.parametrize(
    ("sidecar", "fraction", "factor"),
    [
        ({"PartialFourier": 0.75, "AcquisitionMatrixPE": 3, "ReconMatrixPE": 4}, 0.75, 1),
        ({"PartialFourier": 0.75, "Manufacturer": "Philips"}, 1, 1),
        ({"AcquisitionMatrixPE": 2, "ReconMatrixPE": 4}, 1, 2),
        ({"BaseResolution": 5, "AcquisitionMatrixPE": 2, "ReconMatrixPE": 4}, 1, 1),
    ],
)
def test_partial_fourier_is_told_from_zero_filling(dataset, sidecar, fraction, factor):
    dataset.dwi(f"{DWI}dwi", sidecar={"SliceEncodingDirection": "k"} | sidecar)
    readout = read_readout(dataset.visit().dwi[0], [])
    assert (readout.partial_fourier, readout.interpolation_factor) == (fraction, factor)
