"""The whole-head network: pose, intracranial volume, and when that is not to be trusted."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from benchmarks import anatomy_faults as faults
from hippo_bids.anatomy.head import find_head
from hippo_bids.anatomy.intracranial import judge_intracranial_volume
from hippo_bids.anatomy.localise import BrainPose, clean_intensities
from hippo_bids.core.errors import InputError
from hippo_bids.core.image import transform_points
from hippo_bids.io.formats.images import read_image
from hippo_bids.simulate import anatomy as simulate

HIPPOCAMPI_MM = np.array([[-26.0, -22, -14], [26, -22, -14]])


@pytest.mark.parametrize("is_t2w", [False, True])
def test_a_known_pose_and_size_are_recovered_in_either_contrast(
    template, template_brain, t2w_like, is_t2w
):
    rng = np.random.default_rng(0)
    movement = simulate.random_movement(template, rng, 30, 100) @ np.diag([0.85, 0.95, 0.9, 1])
    scan = simulate.move_head(t2w_like(template) if is_t2w else template, movement, 2.5)

    head = find_head(clean_intensities(simulate.add_bias_field(scan, rng, 2)))

    errors_mm = transform_points(head.mni_to_world - movement, HIPPOCAMPI_MM)
    assert np.linalg.norm(errors_mm, axis=1).max() < 6
    shrinkage = head.intracranial_volume_mm3 / template_brain.intracranial_volume_mm3
    assert shrinkage == pytest.approx(0.85 * 0.95 * 0.9, rel=0.1)
    assert head.levels.has_bright_fluid == is_t2w


@pytest.mark.parametrize("name", simulate.brainless_images(np.random.default_rng(0)))
def test_an_image_without_a_brain_is_refused(name):
    image = simulate.brainless_images(np.random.default_rng(0))[name]
    with pytest.raises(InputError, match=r"phantom\.nii: no brain was found"):
        find_head(clean_intensities(image), "phantom.nii")


def test_the_volume_of_a_head_without_its_crown_is_flagged(template, template_brain):
    assert judge_intracranial_volume(template_brain) == []
    (flag,) = judge_intracranial_volume(find_head(template.crop(np.s_[0:197, 0:233, 0:112])))
    assert (flag.level, flag.code) == ("flag", "icv-doubtful")
    assert "was scanned" in flag.text


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        ({"match": 0.33}, "correlation with the template is only 0.33"),
        ({"view_volumes_mm3": (1.8e6, 2.0e6)}, "augmentations differ by 11%"),
        ({"view_volumes_mm3": (1.2e6,)}, "times the volume of the registered"),
        ({"view_volumes_mm3": (2.5e6,)}, "2.50 litres"),
    ],
)
def test_each_doubt_of_the_volume_is_named(template_brain, change, reason):
    (flag,) = judge_intracranial_volume(replace(template_brain, **change))
    assert reason in flag.text


def test_the_first_segmenters_volume_is_flagged_when_its_fit_is_poor():
    assert judge_intracranial_volume(BrainPose(np.diag([0.9, 0.9, 0.9, 1]), 0.8)) == []
    (flag,) = judge_intracranial_volume(BrainPose(np.diag([1.05, 1.05, 1.05, 1]), 0.5))
    assert "only 0.50" in flag.text


@pytest.mark.parametrize("is_flattened", [False, True])
def test_a_real_heads_volume_agrees_with_another_tools(real_data, is_flattened):
    volumes_mm3 = pd.read_csv(real_data / "ixi/derivatives/volumes.tsv", sep="\t", index_col=0)
    scan = read_image(real_data / "ixi/sub-633/anat/sub-633_T1w.nii.gz")
    scan = scan.with_data(faults.flattened(scan.data)) if is_flattened else scan

    head = find_head(clean_intensities(scan))

    expected_mm3 = volumes_mm3.icv_dlmuse["sub-633"]
    assert head.intracranial_volume_mm3 == pytest.approx(expected_mm3, rel=0.07)
    assert head.has_skull
    assert judge_intracranial_volume(head) == []
