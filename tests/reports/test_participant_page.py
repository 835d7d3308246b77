"""A participant's page and its viewer, in a real browser."""

import io
import json
import shutil
from typing import get_args

import numpy as np
import pytest
from PIL import Image as Pillow

from hippo_bids.core.image import Image
from hippo_bids.core.notes import PROTOCOL_LIMITS, Code, Note
from hippo_bids.core.quality_measures import describe_measure
from hippo_bids.core.regions import Segmentation
from hippo_bids.core.surfaces import VertexLabels
from hippo_bids.core.visit_id import VisitId
from hippo_bids.io.derivatives.outputs import Outputs, write_label_names
from hippo_bids.io.derivatives.record import StageRecord, VisitRecord, write_record
from hippo_bids.io.formats import gifti
from hippo_bids.reports.advice import has_advice
from hippo_bids.reports.participant.anatomy import alignment_figure, labels_figure
from hippo_bids.reports.participant.page import write_participant_report
from hippo_bids.workflows.job import Job
from tests.stats.studies import Study, people

MARKUP = "<b id=x>=1+1</script>"
# Stored from right to left, so that a viewer which ignores the affine shows the wrong side.
AFFINE = np.array([[-1.0, 0, 0, 30], [0, 1, 0, -20], [0, 0, 1, -15], [0, 0, 0, 1]])
CENTRES_MM = {"L": np.array([-15, 0, 0]), "R": np.array([15, 0, 0])}
COARSE = Note("warning", "Too coarse.", code="coarse-tracking")


def write_visit(root, notes=(), quality=None):
    """Two balls in a ramp. The left has an MD of 1 and the right of 2, in 10⁻³ mm²/s."""
    out, visit = Study(root, people(2), {"volume hippocampus L": [3210, 3000]}).out, VisitId("01")
    stage = StageRecord("anatomy", "Segmentation", True, list(notes), quality=quality or {})
    outputs = Outputs(out, visit, "T1w", {})
    job, points = (
        Job(None, None, outputs, stage),
        Image(np.zeros((61, 41, 31)), AFFINE).grid.points_mm(),
    )
    reference, sides = Image(points[..., 2] + 20, AFFINE), {}
    outputs.image(reference, "anat", "T1w", {}, space=None, desc="preproc")
    for value, (hemi, centre) in enumerate(CENTRES_MM.items(), 1):
        mask = Image(np.linalg.norm(points - centre, axis=-1) < 7, AFFINE)
        labels, names = mask.with_data(mask.data * np.uint8(value)), {1: "DG", 2: MARKUP}
        sides[hemi] = Segmentation(hemi, mask, labels, names)
        outputs.image(mask, "anat", "mask", {}, hemi=hemi, desc="hippocampus")
        write_label_names(
            outputs.image(labels, "anat", "dseg", {}, hemi=hemi, desc="subfields"), names
        )
        md = mask.with_data(np.where(mask.data, 1e-3 * value, np.nan))
        outputs.image(
            md, "dwi", "dwimap", {"Units": "mm^2/s"}, hemi=hemi, model="tensor", param="md"
        )
        corners = centre + 7 * np.array([[1, 1, 1], [1, -1, -1], [-1, 1, -1], [-1, -1, 1]])
        for suffix, entities in (
            ("boundary", {"desc": "armm"}),
            ("midthickness", {"label": "hipp"}),
        ):
            path = outputs.path("anat", suffix, ".surf.gii", hemi=hemi, space="T1w", **entities)
            gifti.write_surface(
                path, hemi, corners, np.array([[0, 1, 2], [0, 3, 1], [0, 2, 3], [1, 3, 2]])
            )
        path = outputs.path("anat", "dseg", ".label.gii", hemi=hemi, space="sheet", desc="unfolded")
        gifti.write_vertex_labels(
            path, hemi, VertexLabels(np.ones(4), {1: "DG" if hemi == "L" else "Sub"})
        )
        job.figure(labels_figure(reference, sides[hemi]), hemi, "", hemi=hemi, desc="labels")
    upside_down = reference.with_data(50 - reference.data)
    job.figure(alignment_figure(reference, upside_down, "T2w", sides), "T2w", "", desc="t2w")
    stage.files = [path.relative_to(out).as_posix() for path in sorted(out.glob("sub-01/*/*"))]
    write_record(out, VisitRecord(visit, [stage]))
    return write_participant_report(out, "01")


def pixels(locator):
    return np.asarray(Pillow.open(io.BytesIO(locator.screenshot())).convert("RGB"), int)


def columns_of_red(picture):
    is_red = picture[..., 0] - picture[..., 1:].max(axis=-1) > 40
    return np.nonzero(is_red)[1] / picture.shape[1]


def test_the_first_screen_has_the_verdict_the_remedy_and_the_numbers(tmp_path, visitor):
    flag = Note("flag", MARKUP, "L", "segmentation-doubtful")
    quality = {"segmentation_detached_L": 0.25, "segmentation_detached_R": 0.0}
    page = visitor.open(write_visit(tmp_path, [COARSE, flag], quality))
    assert page.inner_text(".verdict h1 .tag") == "Flagged"
    assert MARKUP in page.inner_text(".problems") and "--derivatives" in page.inner_text(".advice")
    assert "Too coarse" in page.inner_text(".limits") and "coarse" not in page.inner_text(
        ".verdict"
    )
    assert "3,210" in page.inner_text("table.main")
    assert page.locator("table.main").bounding_box()["y"] < 400
    cells = page.locator(".quality td").all_inner_texts()
    assert cells == ["Label in disconnected components", "%", "25.0", "0.0", "0 to 1", "over 10"]
    assert page.locator(".quality .unusual").all_inner_texts() == ["25.0"]

    frames = page.locator(".frames")
    first = page.inner_text(".flicker [aria-pressed=true] >> nth=1")
    page.wait_for_selector(f".flicker button[aria-pressed=false]:text-is('{first}')")
    for name, sign in (("T1w", 1), ("T2w", -1)):
        page.click(f".flicker button:text-is('{name}')")
        line = pixels(frames)[:, 30, 0]
        assert sign * (line[90] - line[230]) > 100


def test_the_viewer_shows_labels_maps_and_surfaces_where_they_lie(tmp_path, visitor):
    page = visitor.open(write_visit(tmp_path, [COARSE]))
    assert page.inner_text(".verdict h1 .tag") == "OK"
    assert not [url for url in visitor.requests if url.endswith(".js")]
    page.set_viewport_size({"width": 700, "height": 400})
    page.click("text=Open the viewer")
    page.wait_for_selector(".readout:has-text('-15.0, 0.0, 0.0 mm · DG')")
    canvas = page.locator("canvas")

    def choose(name, label):
        page.select_option(f".viewer [name={name}]", label=label)
        page.wait_for_selector(".viewer [aria-busy=false]")

    choose("view", "Coronal")
    red = columns_of_red(pixels(canvas))
    assert len(red) > 500 and red.max() < 0.5
    canvas.hover()
    page.mouse.wheel(0, 100)
    page.wait_for_selector(".readout:not(:has-text('-15.0, 0.0, 0.0'))")
    choose("map", "Tensor MD")
    page.click(".viewer button:text('Right')")
    assert page.inner_text(".readout").endswith(f"{MARKUP} · Tensor MD at least 0.002 mm²/s")
    picture = pixels(canvas)
    yellow = np.nonzero(picture[..., :2].min(axis=-1) - picture[..., 2] > 120)[1]
    assert len(yellow) > 500 and yellow.min() > picture.shape[1] / 2
    # Beside the labels the map has no value, and the reference shows.
    assert np.mean(np.ptp(picture, axis=-1) > 30) < 3 * len(yellow) / picture[..., 0].size

    choose("view", "3D")
    choose("surface", "Mid-thickness surface")
    before = columns_of_red(pixels(canvas))
    box = canvas.bounding_box()
    page.mouse.move(x := box["x"] + box["width"] / 2, y := box["y"] + box["height"] / 2)
    page.mouse.down()
    page.mouse.move(x + 90, y)
    page.mouse.up()
    assert len(before) > 200 and before.max() < 0.5
    assert columns_of_red(pixels(canvas)).mean() > before.mean() + 0.05


def test_without_webgl_the_pictures_remain(tmp_path, visitor):
    visitor.context.add_init_script("HTMLCanvasElement.prototype.getContext = () => null")
    page = visitor.open(write_visit(tmp_path))
    page.click("text=Open the viewer")
    page.wait_for_selector(".viewer :text('no WebGL 2')")
    assert (
        page.locator("figure img").evaluate_all("all => all.map(i => i.naturalWidth > 0)")
        == [True] * 3
    )


def test_a_damaged_image_costs_the_viewer_and_not_the_page(tmp_path):
    out = write_visit(tmp_path).parent
    next(out.rglob("*_dwimap.nii.gz")).write_bytes(b"damaged")
    text = write_participant_report(out, "01").read_text()
    assert "no viewer for this visit" in text and "dwimap.nii.gz" in text and "3,210" in text


def test_the_first_releases_limits_do_not_colour_its_verdict(
    tmp_path, repository, visitor, rebuild
):
    shutil.copytree(repository / "tests/formats/1/sub-01", tmp_path / "out/sub-01")
    path = tmp_path / "out/sub-01/log/sub-01_record.json"
    record = json.loads(path.read_text())
    rebuild(tmp_path / "out")
    page = visitor.open(tmp_path / "out/sub-01.html")
    assert page.inner_text(".verdict h1 .tag") == "Check"
    assert "only side L" in page.inner_text(".problems")
    text = "These data say little about SANDI's din: the prior dominates."
    record["stages"][1]["notes"] = [{"level": "warning", "text": text, "hemi": "L"}]
    path.write_text(json.dumps(record))
    rebuild(tmp_path / "out")
    page.reload()
    assert page.inner_text(".verdict h1 .tag") == "OK" and text in page.inner_text(".limits")


def test_every_code_is_a_limit_of_the_protocol_or_has_advice():
    assert [
        code for code in get_args(Code) if code not in PROTOCOL_LIMITS and not has_advice(code)
    ] == []


@pytest.mark.parametrize(
    ("stage", "key", "title", "hemi"),
    [
        ("diffusion", "b0_snr_L_fast", "SNR at b=0 (fast)", "L"),
        (
            "microstructure",
            "dki_residual_over_noise_fast_R",
            "DKI: residual relative to the noise SD (fast)",
            "R",
        ),
        ("spaces", "match_MNI152", "Correlation with the template (MNI152)", None),
        ("later", "some_measure_L", "Some measure", "L"),
    ],
)
def test_a_key_is_read_whatever_it_carries(stage, key, title, hemi):
    assert describe_measure(stage, key)[1:] == (title, hemi)


def test_the_limits_in_the_table_are_those_of_the_checks():
    from hippo_bids.anatomy import localise, quality
    from hippo_bids.diffusion import confounds
    from hippo_bids.imaging.registration import coregister, structural
    from hippo_bids.microstructure import checks
    from hippo_bids.shape import quality as shape
    from hippo_bids.vessels import placing
    from hippo_bids.workflows.stages.spaces import results

    limits = {
        "anatomy template_match": localise._LEAST_MATCH,
        "anatomy t2w_match": structural._LEAST_MATCH,
        "anatomy segmentation_agreement": quality._LEAST_AGREEMENT,
        "anatomy segmentation_match": quality._LEAST_MATCH,
        "anatomy segmentation_coverage": quality._LEAST_COVERAGE,
        "anatomy segmentation_detached": quality._MOST_DETACHED,
        "anatomy segmentation_brightness": quality._LEAST_BRIGHTNESS,
        "anatomy segmentation_motion": quality.MOST_MOTION,
        "diffusion coregistration_information": coregister.CONVINCING_INFORMATION,
        "diffusion mean_framewise_displacement_mm": confounds._MUCH_MOTION_MM,
        "diffusion dropout_fraction": confounds._MANY_DROPOUTS,
        "microstructure dki_unfitted": checks._WARN_UNFITTED_SHARE,
        "microstructure dki_residual_over_noise": checks._MOST_RESIDUAL_OVER_NOISE,
        "vessels shift_from_reference_mm": placing._SUSPICIOUS_SHIFT_MM,
        "shape dice": shape._LEAST_DICE,
        "shape crossed_spoke_share": shape.LARGEST_CROSSED_SHARE,
        "spaces match": results._LEAST_MATCH,
    }
    assert {name: describe_measure(*name.split())[0].limit for name in limits} == limits
