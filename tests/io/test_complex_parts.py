import numpy as np
import pytest

from hippo_bids.core import InputError
from hippo_bids.io.bids.gre_boxes import read_boxes
from hippo_bids.io.bids.gre_series import arrange_time_points

# It never wraps and spans few radians, so no guess at a scale would leave it alone.
SIGNAL = 200 * np.exp(1j * np.linspace(-0.02, 0.02, 4 * 5 * 6 * 2).reshape(4, 5, 6, 2))
PARTS = {"real": SIGNAL.real, "imag": SIGNAL.imag, "mag": 3 * np.abs(SIGNAL)}


def read(dataset, parts):
    for part, values in parts.items():
        dataset.image(f"sub-01/anat/sub-01_part-{part}_T2starw.nii.gz", values, np.eye(4))
    dataset.write("T2starw.json", {"EchoTime": [0.01, 0.02], "MagneticFieldStrength": 3})
    (point,), notes = arrange_time_points(dataset.visit().gre)
    assert not notes
    return read_boxes(point, {"L": (slice(0, 4), slice(0, 5), slice(0, 6))}, [])["L"]


@pytest.mark.parametrize(("parts", "level"), [("real imag", 200), ("real imag mag", 600)])
def test_the_parts_give_the_phase_and_a_missing_magnitude(dataset, parts, level):
    scan = read(dataset, {part: PARTS[part] for part in parts.split()})
    np.testing.assert_allclose(scan.phase_rad, np.angle(SIGNAL), atol=1e-6)
    np.testing.assert_allclose(scan.magnitude, level, rtol=1e-6)


def test_parts_with_an_offset_are_refused(dataset):
    with pytest.raises(InputError, match=r"part-imag.*negative value"):
        read(dataset, {"real": SIGNAL.real + 2048, "imag": SIGNAL.imag + 2048})


def test_parts_of_two_sizes_leave_the_magnitude(dataset, said):
    assert read(dataset, PARTS | {"imag": SIGNAL.imag[1:]}).phase_rad is None
    assert "neither is used" in said(dataset.visit())


@pytest.mark.parametrize(
    ("words", "count"), [(["M", "ND"], 2), (["P", "ND", "PHASE"], 1), (["MNIP", "NORM"], 1)]
)
def test_an_image_that_is_no_magnitude_is_not_averaged_in(dataset, said, words, count):
    for run in "12":
        dataset.image(f"sub-01/anat/sub-01_run-{run}_T2starw.nii.gz")
    dataset.write("sub-01/anat/sub-01_run-2_T2starw.json", {"ImageType": ["ORIGINAL", *words]})
    visit = dataset.visit()
    assert len(visit.gre) == count and ("ImageType" in said(visit)) == (count == 1)
