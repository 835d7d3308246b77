import nibabel as nib
import numpy as np
import pytest

from hippo_bids.core.errors import InputError
from hippo_bids.imaging.phase import find_echo_scales, to_radians, unwrap, wrap

X, Y, Z = np.indices((30, 28, 12)) - np.array([15, 14, 6])[:, None, None, None]
FIELD = 0.41 * X + 0.013 * Y**2 + 0.23 * Z
STORED = {
    "radians": lambda p: p,
    "0 to 2 pi": lambda p: p % (2 * np.pi),
    "12 bits": lambda p: np.floor((p + np.pi) / np.pi * 2048),
    "signed 12 bits": lambda p: 2 * np.floor(p / np.pi * 2048),
    "degrees": np.degrees,
    "milliradians": lambda p: np.rint(1000 * p),
    "half turns": lambda p: p / np.pi,
    "tiny": lambda p: p * 0.00117,
}


@pytest.mark.parametrize("form", STORED)
def test_wrapped_phase_in_any_scale(form):
    radians = to_radians(STORED[form](wrap(FIELD)), "phase.nii", units="rad")
    assert np.abs(wrap(radians - FIELD)).max() < 0.01


@pytest.mark.parametrize("form", ["radians", "12 bits", "signed 12 bits"])
def test_phase_that_never_wraps_is_not_stretched(form):
    assert np.allclose(to_radians(STORED[form](FIELD / 10), "phase.nii"), FIELD / 10, atol=0.01)


def test_echoes_share_a_scale_unless_one_has_its_own():
    true = [FIELD / 10, wrap(FIELD), wrap(2 * FIELD)]
    stored = [np.degrees(true[0]), np.degrees(true[1]), true[2]]
    for scale, values, expected in zip(find_echo_scales(stored, ""), stored, true, strict=True):
        assert np.allclose(scale.to_radians(values), expected, atol=0.01)


def test_unknowable_scale_is_refused():
    with pytest.raises(InputError, match=r"phase\.nii.*Units"):
        to_radians(FIELD * 3.3, "phase.nii")


def test_unwrapping_recovers_the_field_inside_the_mask():
    mask = X**2 + Y**2 < 170
    unwrapped = unwrap(wrap(FIELD), mask)
    assert np.allclose(unwrapped[mask], FIELD[mask], atol=1e-4)
    assert not unwrapped[~mask].any()


@pytest.mark.parametrize(
    "name, radians_per_unit",
    [
        ("phasediff/phasediff.nii.gz", np.pi / 4096),
        ("philips/sub-01/fmap/sub-01_phase1.nii.gz", 1.0),
        ("veins/sub-01/anat/sub-01_echo-1_part-phase_MEGRE.nii.gz", np.pi / 0.003675),
    ],
)
def test_real_scales(real_data, name, radians_per_unit):
    stored = nib.load(real_data / name).get_fdata()
    assert np.allclose(to_radians(stored, name), stored * radians_per_unit, atol=0.003)
