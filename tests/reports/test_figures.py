"""What the group's figures and sentences say, against independent fits and known shapes."""

import re
from xml.etree import ElementTree

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy.spatial import Delaunay

from hippo_bids.core.surfaces import FlatSurface, VertexMap
from hippo_bids.core.visit_id import VisitId
from hippo_bids.io.derivatives.folded import folded_points
from hippo_bids.io.derivatives.outputs import Outputs
from hippo_bids.io.derivatives.tractography import write_matrix
from hippo_bids.io.derivatives.unfolded import write_unfolded
from hippo_bids.reports.colours import GROUP_COLOURS
from hippo_bids.reports.group.surface_view import SurfaceView
from hippo_bids.stats.curves import lay_out, predict_curves
from hippo_bids.stats.design import build_design
from hippo_bids.stats.model import Model
from tests.stats.studies import Study, noise, people, read, visits


def curves_of(formula, table, values):
    design = build_design(formula, table)
    layout = lay_out(design, ["age"], 7)
    return layout, predict_curves(
        Model(None, design, table.participant_id.to_numpy()), layout, values
    )


def test_lines_and_bands_are_the_models_predictions():
    table = people(40).assign(icv=noise(40, 1))
    table["y"] = table.age * (1 + (table.sex == "M")) + 30 * table.icv + 5 * noise(40)
    layout, curves = curves_of("age * sex + icv", table, table[["y"]].to_numpy())
    fit = smf.ols("y ~ age * sex + icv", table).fit()
    for group, sex in enumerate("FM"):
        grid = pd.DataFrame({"age": layout.grid, "sex": sex, "icv": table.icv.mean()})
        ours = curves.fitted[group] + [-1, 1] * curves.margin[group]
        np.testing.assert_allclose(ours, fit.get_prediction(grid).conf_int())
    np.testing.assert_allclose(curves.adjusted[:, 0], table.y - fit.params.icv * table.icv)


def test_a_measure_that_a_whole_site_lacks_still_has_its_line():
    table = people(50, site=list("ABCDE"))
    table["y"] = (table.age + 50 * (table.site == "C") + noise(50)).mask(table.site == "A")
    layout, curves = curves_of("age + site", table, table[["y"]].to_numpy())
    fit = smf.ols("y ~ age + site", known := table.dropna()).fit()
    expected = [fit.predict(known.assign(age=age)).mean() for age in layout.grid]
    np.testing.assert_allclose(curves.fitted[0, :, 0], expected)


@pytest.mark.parametrize(
    ("formula", "effect", "sentence"),
    [
        ("dx + age", "dx", r"is 1,4\d\d mm³ lower \(.*\) with dx patient than with control\."),
        (
            "age * dx",
            "age",
            r"is 10\.0+ mm³ lower \(.*\) for each year of age, where dx is control\.",
        ),
        ("dx * center(age)", "dx", r"than with control, where age is at its mean\."),
        ("dx * age", "dx:age", r"for each year of age is 20\.0 mm³ lower \(.*\) with dx patient"),
        ("scale(age) + dx", "age", r"lower \(.*\) for each SD of age\."),
        ("spline(age) + dx", "age", r"depends on spline\(age\) \(F\(3, 35\) = "),
        ("sex + age + dx", "sex", r"shows no clear difference with sex M against F: .*95% CI −"),
    ],
)
def test_the_sentence_says_what_was_estimated(tmp_path, formula, effect, sentence):
    table = people(40, dx=["control", "patient"])
    volume = 5000 - np.where(table.dx == "patient", 30, 10) * table.age + 0.1 * noise(40)
    study = Study(tmp_path, table, volume).run(formula, "--effect", effect)
    assert re.search(sentence, re.search('class="sentence">(.*?)</p>', study.page)[1])


def test_figures_are_vectors_at_a_columns_width_and_join_each_persons_visits(tmp_path):
    rows = visits(people(9), 1, 2, 3).assign(age=lambda t: t.age + t.number)
    measures = {f"volume {r}": 5000 - 20 * rows.age + 9 * noise(27, len(r)) for r in ("DG", "CA1")}
    study = Study(tmp_path, rows, measures).run()
    for path in (study.out / "group/figures").iterdir():
        root = ElementTree.parse(path).getroot()
        assert root.get("width") in ("85.0mm", "175.0mm") and "<image" not in path.read_text()
        points_per_unit = (
            float(root.get("width")[:-2]) * 72 / 25.4 / float(root.get("viewBox").split()[2])
        )
        assert min(float(n.get("font-size", 99)) for n in root.iter()) * points_per_unit > 6.9
    svg = study.figure("Volume_finding")
    dots = {
        (x, y): name
        for x, y, name in re.findall(r'cx="(\d+)" cy="(\d+)"[^>]*><title>(sub-\d+)', svg)
    }
    joins = re.findall(
        r"M(\d+) (\d+)L(\d+) (\d+)", "".join(re.findall(r'opacity="0.4" d="(.*?)"', svg))
    )
    assert len(joins) == 18 and all(dots[join[:2]] == dots[join[2:]] for join in joins)
    assert all(f'<path fill="{colour}" fill-opacity' in svg for colour in GROUP_COLOURS[:2])


def extent_of(path):
    """The box round a path of rings, in points."""
    numbers = [re.findall(r"-?\d+", ring) for ring in path.split("z")[:-1]]
    points = np.vstack([np.array(ring, float).reshape(-1, 2).cumsum(axis=0) for ring in numbers])
    return (np.r_[points.min(axis=0), points.max(axis=0)] / 10).tolist()


def test_a_map_is_drawn_where_it_lies_and_what_is_behind_stays_hidden():
    square = np.stack(np.meshgrid(*[np.linspace(0, 1, 41)] * 2), axis=-1).reshape(-1, 2)
    triangles, count = Delaunay(square).simplices, len(square)
    sheets = np.vstack([np.pad(square, ((0, 0), (0, 1)), constant_values=z) for z in (1, 0)])
    view = SurfaceView(sheets, np.vstack([triangles, triangles + count]), 100, 100)
    bump = 1 - np.linalg.norm(square - [0.3, 0.7], axis=1) / 0.4
    _, upper = view.bands(np.r_[bump, np.ones(count)], 2)
    assert extent_of(upper) == pytest.approx([10, 10, 50, 50], abs=0.5)
    assert extent_of(view.outline) == pytest.approx([0, 0, 100, 100], abs=1)
    assert view.borders(np.r_[np.zeros(count), square[:, 0] > 0.5]) == ""
    assert view.borders(np.r_[square[:, 0] > 0.5, np.zeros(count)])


def test_the_canonical_surface_has_the_vertices_and_directions_of_a_real_one(real_data):
    (path,) = real_data.glob(
        "hippunfold-output/**/*hemi-R_space-T1w*0p5mm_label-hipp_midthickness*"
    )
    lateral, anterior, superior = nib.load(path).agg_data("pointset").T
    canonical = folded_points("hippunfold0p5mm", [], 7262)
    assert np.corrcoef(canonical[:, 0], -anterior)[0, 1] > 0.9
    assert np.corrcoef(canonical[:, 1], lateral)[0, 1] > 0.8
    # A mirror image would have the same length and width, but not the same top.
    real = np.column_stack([-anterior, lateral, superior, np.ones(7262)])
    assert np.linalg.det(np.linalg.lstsq(real, canonical)[0][:3]) > 0.3


def test_the_sheet_is_a_space_of_its_own_with_a_folded_figure(tmp_path):
    study = Study(tmp_path, people(6), noise(6))
    points = folded_points("sheet", [], 7262)[:, :2]
    flat = FlatSurface(points, Delaunay(points).simplices)
    for row, level in enumerate(noise(6)):
        outputs = Outputs(study.out, VisitId(f"{row + 1:02d}"), "T1w", {})
        maps = [VertexMap("sheet_thickness", "mm", points[:, 0] + level)]
        for space in ("sheet", "hippunfold0p5mm"):
            write_unfolded(outputs, "L", space, flat, maps, None, {})
    study.annotate(0, Flags=[{"stage": "sheet", "hemi": "L", "text": "Torn."}])
    study.annotate(1, Flags=[{"stage": "shape", "hemi": "L", "text": "Folded."}])
    assert study.run("age").table("peaks").groupby("space").n.max().to_dict() == {
        "sheet": 5,
        "hippunfold0p5mm": 6,
    }
    assert ">from below<" in study.figure("SheetThicknessLeftInSheet_folded")


def test_the_connectivity_matrix_is_the_mean_share_of_those_who_count(tmp_path):
    study = Study(tmp_path, people(4), {"node_strength": noise(4)})
    counts = [[1, 1, 2], [30, 10, 0], [0, 0, 9], [5, 0, 0]]
    for row, (ab, ac, bc) in enumerate(counts):
        matrix, names = np.array([[0, ab, ac], [ab, 0, bc], [ac, bc, 0]]), ["a", "=b", "c"]
        if row == 1:
            matrix, names = matrix[::-1, ::-1], names[::-1]
        outputs = Outputs(study.out, VisitId(f"{row + 1:02d}"), "T1w", {})
        write_matrix(outputs, names, matrix, {}, hemi="L", desc="counts")
    study.annotate(2, Flags=[{"stage": "diffusion", "hemi": None, "text": "Ruined."}])
    table = read(study.run("1").out / "group/hemi-L_desc-connectivity_relmat.tsv")
    assert table.iloc[0, 1:].tolist() == pytest.approx([0, (25 + 75 + 100) / 3, (25 + 25) / 3])
    assert ">=b<" in study.figure("Left_connectome") and "n = 3" in study.figure("Left_connectome")
