import importlib.util
from pathlib import Path

import numpy as np
import pytest

from hippo_bids.core import Grid, InputError
from hippo_bids.diffusion.distortion.coil import Coil, harmonic_displacement
from hippo_bids.io.bids.dwi_groups import group_series
from hippo_bids.io.bids.fieldmaps import check_polarities, choose_field_map
from hippo_bids.io.bids.readout import polarity_label, read_readout
from hippo_bids.io.bids.visit import DiffusionScan, Scan
from hippo_bids.io.formats.coil_coefficients import read_coil_coefficients
from hippo_bids.simulate.protocols import multi_shell

GRID = Grid((100, 100, 60), np.diag([-2.0, 2, 2, 1]))
SLAB = Grid((200, 200, 20), np.eye(4))
AP = {"PhaseEncodingDirection": "j-", "TotalReadoutTime": 0.05}
PA = AP | {"PhaseEncodingDirection": "j"}
ECHOES = {"EchoTime1": 0.005, "EchoTime2": 0.0075}


def scan(name, sidecar, grid=GRID):
    *pairs, suffix = name.split("_")
    entities = dict(pair.split("-") for pair in pairs)
    return Scan(Path(f"sub-01_{name}.nii.gz"), suffix, entities, sidecar, grid, 1)


def dwi(name="dwi", sidecar=AP, shells=(1000,), bdelta=1.0, count=12, grid=GRID):
    table = multi_shell(dict.fromkeys(shells, count), bdeltas=bdelta)
    fields = vars(scan(name, sidecar, grid))
    return DiffusionScan(**fields, gradients=table, kept_volumes=np.arange(len(table)))


@pytest.mark.parametrize(
    ("scans", "sizes"),
    [
        ([dwi("run-1_dwi"), dwi("run-2_dwi")], {None: 2}),
        ([dwi("acq-LTE_dwi"), dwi("acq-ste_dwi", bdelta=0)], {None: 2}),
        ([dwi("acq-low_dwi"), dwi("acq-high_dwi", shells=(3000,))], {None: 2}),
        ([dwi("acq-dir98_dwi"), dwi("acq-dir99_dwi")], {None: 2}),
        ([dwi("acq-only_dwi")], {None: 1}),
        ([dwi("acq-hardiAP_dwi"), dwi("acq-hardiPA_dwi")], {None: 2}),
        (
            [
                dwi("acq-slab_dwi", shells=(500,), grid=SLAB),
                dwi("acq-whole_dwi"),
                dwi("acq-rev_dwi", count=1, grid=SLAB),
            ],
            {"slab": 2, "whole": 1},
        ),
        ([dwi("rec-A_dwi"), dwi("rec-B_dwi")], {"A": 1, "B": 1}),
        (
            [
                dwi("acq-fullLTE_dwi", shells=(1000, 2000)),
                dwi("acq-fullSTE_dwi", bdelta=0),
                dwi("acq-short_dwi", shells=(1010,)),
                dwi("acq-rev_dwi", count=1),
            ],
            {"full": 3, "short": 2},
        ),
    ],
)
def test_series_are_grouped(scans, sizes):
    assert {acq: len(group) for acq, group in group_series(scans).items()} == sizes


@pytest.mark.parametrize(
    "given",
    [
        {"TotalReadoutTime": 0.0495},
        {"TotalReadoutTime": "49.5"},
        {"EffectiveEchoSpacing": 0.0005},
        {"EffectiveEchoSpacing": 0.5},
        {"EffectiveEchoSpacing": 0.00025, "ReconMatrixPE": 199},
        {"EstimatedTotalReadoutTime": 0.0495},
        {"EstimatedEffectiveEchoSpacing": 0.0005},
    ],
)
def test_every_form_of_the_readout_time(given):
    readout = read_readout(scan("dwi", {"PhaseEncodingDirection": "j-"} | given), [])
    assert readout.time_s == pytest.approx(0.0495)
    assert readout.direction == pytest.approx([0, -1, 0])


@pytest.mark.parametrize("bad", [{"PhaseEncodingDirection": "AP"}, {"TotalReadoutTime": 0}])
def test_a_senseless_key_is_named_with_its_file(bad):
    with pytest.raises(InputError, match=f"sub-01_dwi.nii.gz: {next(iter(bad))}"):
        read_readout(scan("dwi", AP | bad), [])


def test_contradictions_are_named():
    notes = []
    read_readout(scan("dwi", AP | {"EffectiveEchoSpacing": 0.001}), notes)
    assert [note.level for note in notes] == ["warning"]
    assert "EffectiveEchoSpacing" in notes[0].text
    with pytest.raises(InputError, match=r"dir-PA.*PhaseEncodingDirection"):
        check_polarities([dwi("dir-AP_dwi"), dwi("dir-PA_dwi")])


def test_the_slice_axis_survives_reorientation():
    grid = Grid((60, 100, 100), GRID.affine[:, [2, 0, 1, 3]])
    assert read_readout(scan("dwi", {"PhaseEncodingDirection": "k"}, grid), []).slice_axis == 0


@pytest.mark.parametrize(
    ("own", "theirs"),
    [
        ({}, {"IntendedFor": "dwi/sub-01_dwi.nii.gz"}),
        ({}, {"IntendedFor": ["func/sub-01_bold.nii", "bids::sub-01/dwi/sub-01_dwi.nii.gz"]}),
        ({"B0FieldSource": "gre"}, {"B0FieldIdentifier": ["other", "gre"]}),
        ({"B0FieldSource": ["gre"]}, {"B0FieldIdentifier": "gre"}),
    ],
)
def test_a_paired_field_map_wins_and_the_unused_one_is_reported(own, theirs):
    notes, maps = [], [scan("dir-PA_epi", PA), scan("phasediff", ECHOES | theirs)]
    chosen = choose_field_map([dwi(sidecar=AP | own)], maps, notes)
    assert (chosen.kind, chosen.scale) == ("phasediff", pytest.approx(0.0025))
    assert any(note.level == "skipped" and "dir-PA_epi" in note.text for note in notes)


def test_an_unpaired_field_map_is_an_assumption():
    notes = []
    chosen = choose_field_map([dwi()], [scan("fieldmap", {"Units": "rad/s"})], notes)
    assert chosen.scale == pytest.approx(1 / (2 * np.pi))
    assert [note.level for note in notes] == ["assumed"]


@pytest.mark.parametrize(
    ("own", "field_map", "key"),
    [
        ({"PhaseEncodingAxis": "j"}, scan("dir-PA_epi", PA), "PhaseEncodingAxis"),
        ({}, scan("dir-PA_epi", PA), "PhaseEncodingDirection"),
        (AP, scan("dir-PA_epi", AP), "PhaseEncodingDirection"),
        ({"PhaseEncodingDirection": "j"}, scan("phasediff", ECHOES), "TotalReadoutTime"),
        (AP, scan("phasediff", {"EchoTime1": 0.005}), "EchoTime2"),
        (AP, scan("phase1", {"EchoTime": 0.005}), "phase2"),
        (AP, scan("fieldmap", {}), "Units"),
        (AP, scan("dir-PA_epi", PA | {"IntendedFor": "func/sub-01_bold.nii"}), "IntendedFor"),
    ],
)
def test_an_unusable_field_map_is_left_with_its_reason(own, field_map, key):
    notes = []
    assert choose_field_map([dwi(sidecar=own)], [field_map], notes) is None
    (note,) = notes
    assert note.level == "warning"
    assert field_map.path.name in note.text
    assert key in note.text


def test_the_coil_displacement_has_its_closed_form(tmp_path):
    path = tmp_path / "coeff.grad"
    path.write_text("0.25 m = R0, lnorm = 4?\n 1 A( 3, 0) -0.07 z\n101 A( 3, 1) -5e-2 x\n")
    coefficients = read_coil_coefficients(path)
    points = np.random.default_rng(0).uniform(-90, 90, (50, 3))
    coil = Coil(
        coefficients.terms,
        coefficients.radius_mm,
        [Grid.centred((3, 3, 3), 100 * np.eye(3), np.zeros(3))],
    )
    x, y, z = points.T
    along_x = -0.05 * np.sqrt(7 / 24) * 1.5 * x * (4 * z * z - x * x - y * y)
    along_z = -0.07 * z * (2 * z * z - 3 * x * x - 3 * y * y) / 2
    expected = np.column_stack([along_x, 0 * y, along_z]) / 250**2
    assert coil(points) == pytest.approx(expected, abs=1e-3)
    assert coil.true_positions(points + expected) == pytest.approx(points, abs=1e-2)


@pytest.mark.parametrize(
    "text", ["SCALEX1 0.0", "1 A( 3, 0) 0.1 z", "0.25 m = R0\n1 A( 3, 5) 0.1 z"]
)
def test_a_bad_coefficient_file_is_refused(tmp_path, text):
    (tmp_path / "coeff.grad").write_text(text)
    with pytest.raises(InputError, match=r"coeff\.grad"):
        read_coil_coefficients(tmp_path / "coeff.grad")


@pytest.mark.skipif(not importlib.util.find_spec("gradunwarp"), reason="gradunwarp is absent")
def test_the_coil_displacement_is_gradunwarps():
    from gradunwarp.core import coeffs, unwarp_resample

    path = Path(coeffs.__file__).parent / "tests/data/gradunwarp_coeffs.grad"
    points, flip = np.random.default_rng(0).uniform(-90, 90, (50, 3)), np.array([-1, 1, -1])
    theirs = coeffs.get_coefficients("siemens", str(path))
    expected = unwarp_resample.eval_spherical_harmonics(theirs, "siemens", (points * flip).T)[0]
    ours = read_coil_coefficients(path)
    displacement = harmonic_displacement(
        ours.terms, ours.radius_mm, [Grid.centred((3, 3, 3), 100 * np.eye(3), np.zeros(3))]
    )
    assert displacement == pytest.approx(np.transpose(expected) * flip, abs=1e-4)


def test_the_polarity_is_read_from_dir_or_acq():
    names = (
        "dir-PA_dwi",
        "acq-AP_dwi",
        "acq-hardiPA_dwi",
        "acq-pa_dwi",
        "acq-map_dwi",
        "run-1_dwi",
    )
    assert [polarity_label(scan(n, {})) for n in names] == ["PA", "AP", "PA", "PA", None, None]
