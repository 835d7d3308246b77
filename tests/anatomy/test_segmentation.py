import numpy as np
import pytest
from scipy import ndimage

from hippo_bids.anatomy import Quality, segment_hippocampi
from hippo_bids.anatomy.quality import judge_asymmetry, judge_hippocampus
from hippo_bids.anatomy.segment import harden
from hippo_bids.anatomy.segmenters import segment_side
from hippo_bids.anatomy.weights import HEAD_WEIGHTS
from hippo_bids.core.image import Image, centroid_mm
from hippo_bids.core.regions import PARTS, SUBFIELDS, WHOLE, dice
from hippo_bids.imaging.resample import resample_labels
from hippo_bids.io.formats.images import read_image, read_label_image


def test_the_weights_stay_small():
    assert sum(path.stat().st_size for path in HEAD_WEIGHTS.parent.glob("*.onnx")) < 15e6


def test_the_parts_tile_the_whole(template_left):
    regions, volumes = template_left.segmentation.regions(), template_left.volumes_mm3
    assert np.array_equal(sum(regions[name].astype(int) for name in PARTS.values()), regions[WHOLE])
    assert sum(volumes[name] for name in PARTS.values()) == pytest.approx(volumes[WHOLE])
    for name in [*PARTS.values(), *SUBFIELDS.values()]:
        assert regions[name].sum() == pytest.approx(volumes[name], rel=0.15)
    outline = template_left.outline
    assert np.array_equal(outline.labels.data > 0, outline.mask.data)


def test_the_subiculum_reaches_as_far_medially_as_hippunfolds(template_left, real_data):
    name = "tpl-MNI152NLin2009aSym_hemi-L_space-T1w_desc-subfields_dseg.nii.gz"
    side = template_left.segmentation
    theirs = resample_labels(read_label_image(real_data / "mni-subfields" / name), side.labels.grid)
    medial = (theirs.data == 1) & ~side.mask.data
    assert medial.sum() > 50
    assert np.mean(side.labels.data[medial] == 1) > 0.4
    assert dice(side.labels.data > 0, theirs.data > 0) > 0.8


def test_regions_lie_where_anatomy_puts_them(template_left):
    side = template_left.segmentation
    centres = {name: centroid_mm(side.mask.with_data(v)) for name, v in side.regions().items()}
    assert np.linalg.norm(centres[WHOLE] - [-26, -22, -14]) < 3
    assert centres["head"][1] > centres["body"][1] > centres["tail"][1]
    assert centres["Sub"][0] > centres["CA1"][0]
    assert centres["Sub"][2] < centres["CA3"][2]
    assert not template_left.flags


def test_a_thin_class_keeps_its_expected_size():
    position = np.linspace(-3, 3, 600)
    thin = 0.4 * np.exp(-(position**2))
    classes = harden(np.stack([1 - thin, thin]))
    assert classes.sum() == pytest.approx(thin.sum(), rel=0.05)
    assert np.abs(position[classes == 1]).max() < 0.5


@pytest.mark.parametrize("is_padded", [False, True])
def test_a_slab_that_cuts_the_hippocampus_is_flagged(template, template_brain, is_padded):
    slab = template.crop(np.s_[0:197, 0:233, 49:189])
    if is_padded:
        slab = template.with_data(template.data * (np.arange(189) >= 49))
    (flag,) = segment_side(slab, template_brain, "L").flags
    assert (flag.level, flag.hemi) == ("flag", "L")
    assert "was scanned" in flag.text


def test_a_resected_hippocampus_is_not_passed_on(template, template_brain, template_left):
    mask = template_left.segmentation.mask
    cavity = mask.with_data(ndimage.binary_dilation(mask.data, iterations=3))
    data = np.where(resample_labels(cavity, template.grid).data, 0.25, template.data)
    found = segment_side(template.with_data(data), template_brain, "L")
    assert found is None or found.flags


@pytest.mark.parametrize(
    ("quality", "volume_mm3", "reason"),
    [
        (Quality(0.7, 0.7, 1, 0, 0.6), 3500, "augmentations agree"),
        (Quality(0.97, 0.1, 1, 0, 0.6), 3500, "correlates with the template"),
        (Quality(0.97, 0.7, 1, 0.3, 0.6), 3500, "disconnected components"),
        (Quality(0.97, 0.7, 1, 0, 0.6), 600, "600 mm³"),
        (Quality(0.97, 0.7, 1, 0, 0.2), 3500, "close to that of CSF"),
    ],
)
def test_each_kind_of_failure_is_named(quality, volume_mm3, reason):
    (flag,) = judge_hippocampus("R", quality, volume_mm3)
    assert reason in flag.text


def test_only_extreme_asymmetry_excludes_a_side():
    assert judge_asymmetry(3400, 3600) == []
    assert [note.level for note in judge_asymmetry(2200, 3600)] == ["warning"]
    assert [(note.level, note.hemi) for note in judge_asymmetry(3600, 1400)] == [("flag", "R")]


def test_an_older_brain_agrees_with_the_experts(real_data):
    name = "sub-0113/ses-1/anat/sub-0113_ses-1"
    t1w = read_image(real_data / f"oasis/{name}_T1w.nii.gz")
    labels = read_label_image(real_data / f"oasis/derivatives/manual/{name}_dseg.nii.gz")

    found = segment_hippocampi(Image(t1w.data.transpose(2, 0, 1), t1w.affine[:, [2, 0, 1, 3]]))

    for index, hemi in enumerate("LR", start=1):
        mask = found[hemi].segmentation.mask
        assert dice(mask.data, resample_labels(labels, mask.grid).data == index) > 0.78
        assert not found[hemi].flags
