import shutil
import subprocess

import nibabel as nib
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

from hippo_bids.core.errors import InputError
from hippo_bids.core.gradients import GradientTable
from hippo_bids.io.bids.gradients import read_bvals, read_bvecs, write_gradients
from hippo_bids.io.bids.voxels import read_dwi

STEM = "sub-01/dwi/sub-01_dwi"
X, Y, Z, NONE = (1, 0, 0), (0, 1, 0), (0, 0, 1), (0, 0, 0)
OBLIQUE = (0.48, 0.6, 0.64)


def table_of(dataset, **options):
    (scan,) = dataset.visit(**options).dwi
    return scan.gradients


@pytest.mark.parametrize(
    ("axes", "bvec"),
    [
        (np.diag([-2, 2, 2]), (-0.48, 0.6, 0.64)),  # LAS
        (np.diag([2, 2, 3]), (-0.48, 0.6, 0.64)),  # RAS: the first component is negated
        (np.diag([-2, -2, 2]), (0.48, -0.6, 0.64)),  # LPS
        ([[0, 0, 2], [-2, 0, 0], [0, 2, 0]], (-0.6, 0.64, 0.48)),  # sagittal, PSR
        ([[-2, 0, 0], [0, 1.6, -1.2], [0, 1.2, 1.6]], (-0.48, 0.864, 0.152)),  # tilted
    ],
)
def test_every_storage_gives_the_same_world_direction(dataset, axes, bvec):
    dataset.dwi(
        STEM, [0, 1000], [NONE, bvec], affine=nib.affines.from_matvec(np.array(axes, float))
    )
    np.testing.assert_allclose(table_of(dataset).directions[1], OBLIQUE, atol=1e-6)


@pytest.mark.skipif(not shutil.which("mrinfo"), reason="MRtrix3 is not installed")
@pytest.mark.parametrize("handedness", [1, -1])
def test_world_directions_agree_with_mrtrix(dataset, handedness):
    axes = Rotation.from_rotvec([0.9, -1.3, 0.4]).as_matrix() * [2 * handedness, 1.5, 3]
    path = dataset.dwi(STEM, affine=nib.affines.from_matvec(axes))
    files = ["sub-01_dwi.bvec", "sub-01_dwi.bval"]
    command = ["mrinfo", path.name, "-fslgrad", *files, "-dwgrad"]
    output = subprocess.run(command, cwd=path.parent, capture_output=True, text=True, check=True)
    expected = np.loadtxt(output.stdout.splitlines())[:, :3]
    np.testing.assert_allclose(table_of(dataset).directions, expected, atol=1e-5)


@given(
    count=st.integers(1, 12),
    transposed=st.booleans(),
    delimiter=st.sampled_from([" ", "  ", "\t", ",", ", ", ";"]),
    newline=st.sampled_from(["\n", "\r\n", "\r", "\n\n", " \n"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-be"]),
    style=st.sampled_from(["{:.6f}", "{:.6e}", "{:+.6E}", "{:.7g}"]),
)
def test_any_spelling_gives_the_same_numbers(
    tmp_path_factory, count, transposed, delimiter, newline, encoding, style
):
    rng = np.random.default_rng(count)
    bvals, bvecs = rng.uniform(0, 6000, (count, 1)), rng.normal(size=(count, 3))
    bvecs /= np.linalg.norm(bvecs, axis=1, keepdims=True)
    path = tmp_path_factory.mktemp("gradients") / "file"
    for read, values in ((read_bvals, bvals), (read_bvecs, bvecs)):
        rows = values if transposed else values.T
        lines = [delimiter.join(map(style.format, row)) + newline for row in rows]
        path.write_bytes("".join(lines).encode(encoding))
        np.testing.assert_allclose(read(path, count, []).reshape(count, -1), values, atol=1e-3)


@given(st.text("0123456789.,;-+e nNa\t\n", max_size=30))
def test_any_text_is_a_finite_table_or_one_message(tmp_path_factory, text):
    path = tmp_path_factory.mktemp("gradients") / "file"
    path.write_text(text)
    for read in (read_bvals, read_bvecs):
        try:
            values = read(path, 2, [])
        except InputError as error:
            assert error.source == path
        else:
            assert len(values) == 2 and np.isfinite(values).all()


def test_decimal_commas_are_read_and_thousands_refused(empty):
    path = empty.write("bvec", "0 0,6\n0 0,8\n0 0\n")
    np.testing.assert_allclose(read_bvecs(path, 2, []), [NONE, (0.6, 0.8, 0)])
    with pytest.raises(InputError, match="thousands"):
        read_bvals(empty.write("bval", "0 1,000 2,000"), 3, [])


@pytest.mark.parametrize("place", ["dwi", "sub-01/sub-01_dwi"])
def test_gradients_and_sidecars_are_inherited(dataset, place):
    dataset.dwi(STEM, [0, 1000], [NONE, Y], {"EchoTime": 0.08})
    for extension in (".bval", ".bvec"):
        (dataset.root / (STEM + extension)).rename(dataset.root / (place + extension))
    dataset.write(f"{place}.json", {"EchoTime": 0.05, "BigDelta": 0.02})
    dataset.write("acq-other_dwi.bval", "0 3000")
    table = table_of(dataset)
    assert table.bvals.tolist() == [0, 1000]
    assert (table.echo_time_s[1], table.big_delta_s[1]) == (0.08, 0.02)


def test_vectors_are_normalised_and_trace_images_dropped(dataset, said):
    dataset.dwi(STEM, [0, 1000, 1000, 1000], [[np.nan] * 3, (0, 3, 0), NONE, (0, 0, 3)])
    visit = dataset.visit()
    np.testing.assert_allclose(visit.dwi[0].gradients.directions, [NONE, Y, Z], atol=1e-9)
    assert read_dwi(visit.dwi[0]).data[0, 0, 0].tolist() == [0, 1, 3]
    assert "unit length" in said(visit) and "Volume 3 of sub-01_dwi.nii.gz" in said(visit)


def test_lengths_that_may_encode_shells_get_a_warning(dataset, said):
    dataset.dwi(STEM, [0, 2000, 2000], [NONE, X, (0, 0.707, 0)])
    assert "warning: The vectors" in said(dataset.visit())


@pytest.mark.parametrize(
    ("bvals", "bvecs", "expected"),
    [
        ([1.3, 1000], [X, Y], [0, 1000]),
        ([5, 1000], [OBLIQUE, Y], [0, 1000]),
        ([55, 60, 65, 1000], [X, Y, Z, X], [0, 0, 0, 1000]),
        ([0, 60, 1000], [NONE, NONE, Y], [0, 0, 1000]),
        ([0, 50, 50, 50, 350], [NONE, X, Y, Z, X], [0, 50, 50, 50, 350]),
        ([5, 35, 50, 65, 350], [X, X, Y, Z, X], [0, 35, 50, 65, 350]),
        ([60, 50, 50, 50, 350], [NONE, X, Y, Z, X], [0, 50, 50, 50, 350]),
    ],
)
def test_b0_is_told_from_a_low_shell(dataset, bvals, bvecs, expected):
    dataset.dwi(STEM, bvals, bvecs)
    assert table_of(dataset).bvals.tolist() == expected


def test_a_low_shell_in_a_file_of_its_own_and_the_threshold_option(dataset):
    dataset.dwi("sub-01/dwi/sub-01_run-1_dwi", [50, 50, 50])
    dataset.dwi("sub-01/dwi/sub-01_run-2_dwi", [0, 1000])
    assert dataset.visit().dwi[0].gradients.bvals.tolist() == [50, 50, 50]
    assert dataset.visit(b0_threshold=50).dwi[0].gradients.is_b0.all()


def test_jittered_shells_are_clustered(dataset):
    dataset.dwi(STEM, [0, 985, 1015, 1000, 1980, 2020])
    assert [shell.bval for shell in table_of(dataset).shells()] == [1000, 2000]


@pytest.mark.parametrize(
    ("extension", "content", "message"),
    [
        (".bval", "0 1000 1000", "sub-01_dwi.bval: it has 3 values, but the image has 4 volumes"),
        (".bvec", "0 1\n0 0\n0 0", "sub-01_dwi.bvec: it has 3 rows of 2 values"),
        (".bval", "0 1000 b 1000", "'b' on line 1 is not a number"),
        (".bval", "0 1e9 1e9 1e9", "in s/mm²"),
        (".bval", "0 1 1 2", "in s/mm²"),
        (".bdelta", "1 1 2 1", "outside −0.5 to 1"),
        (".bvec", None, "it has no .bvec file"),
        (".json", {"BigDelta": "19 ms"}, "BigDelta in its sidecar is '19 ms'"),
        (".json", {"BigDelta": [19, 19]}, "BigDelta in its sidecar has 2 values"),
        (".json", {"BigDelta": 19, "LargeDelta": 40}, "BigDelta and LargeDelta"),
        (".json", {"BigDelta": 8, "SmallDelta": 19}, "longer than the pulse separation"),
    ],
)
def test_unusable_encodings_are_named(dataset, extension, content, message):
    dataset.dwi(STEM)
    if content is None:
        (dataset.root / (STEM + extension)).unlink()
    else:
        dataset.write(STEM + extension, content)
    assert message in dataset.problem("dwi")


@pytest.mark.parametrize(
    "sidecar",
    [
        {"BigDelta": 0.019, "SmallDelta": 0.008},
        {"LargeDelta": 19, "SmallDelta": "8"},
        {"DiffusionGradientSeparation": [0.019] * 4, "DiffusionGradientDuration": [8] * 4},
    ],
)
def test_pulse_timing(dataset, sidecar):
    dataset.dwi(STEM, sidecar=sidecar)
    table = table_of(dataset)
    np.testing.assert_allclose([table.big_delta_s, table.small_delta_s], [[0.019] * 4, [0.008] * 4])
    assert table_of(dataset, big_delta=30).big_delta_s[1] == 0.03


@pytest.mark.parametrize(
    ("stem", "extension", "content", "expected"),
    [
        (STEM, ".bdelta", "1 1 0 -0.5", [1, 0, -0.5]),
        (STEM, ".bshape", "nan\n1\n0\n-0.5", [1, 0, -0.5]),
        (STEM, ".json", {"BDelta": -0.5}, [-0.5] * 3),
        ("sub-01/dwi/sub-01_acq-pte_dwi", ".json", {}, [-0.5] * 3),
        ("sub-01/dwi/sub-01_acq-b2000STE_dwi", ".json", {}, [0] * 3),
        ("sub-01/dwi/sub-01_acq-HASTE_dwi", ".json", {}, [1] * 3),
    ],
)
def test_btensor_shapes(dataset, stem, extension, content, expected):
    dataset.dwi(stem)
    dataset.write(stem + extension, content)
    assert table_of(dataset).bdeltas[1:].tolist() == expected


def test_spherical_volumes_need_no_vector_but_must_be_declared(dataset):
    dataset.dwi(STEM, [0, 50, *[1000] * 6], [NONE] * 8)
    assert "spherical encoding" in dataset.problem("dwi")
    dataset.write(f"{STEM}.json", {"BDelta": 0})
    assert table_of(dataset).bvals.tolist() == [0, 50, *[1000] * 6]


def test_contradictory_shapes_are_refused(dataset):
    dataset.dwi("sub-01/dwi/sub-01_acq-STE_dwi", sidecar={"BDelta": 1})
    assert "different b-tensor shapes" in dataset.problem("dwi")


def test_written_gradients_follow_the_sign_rule(tmp_path):
    table = GradientTable.create([0, 1000], [NONE, OBLIQUE], [1, -0.5])
    write_gradients(tmp_path / "dwi.bval", table, np.eye(4))
    np.testing.assert_allclose(np.loadtxt(tmp_path / "dwi.bvec")[:, 1], (-0.48, 0.6, 0.64))
    assert (tmp_path / "dwi.bdelta").read_text() == "1 -0.5\n"


def test_a_series_does_not_take_the_files_of_the_one_beside_it(dataset):
    dataset.dwi("sub-01/dwi/sub-01_dwi", [0, 1000, 1000], sidecar={"BigDelta": 0.02})
    dataset.write("sub-01/dwi/sub-01_dwi.bdelta", "1 1 0")
    dataset.dwi("sub-01/dwi/sub-01_dir-PA_dwi", [0, 1000, 1000], sidecar={"EchoTime": 0.08})
    other, plain = (scan.gradients for scan in dataset.visit().dwi)
    assert (plain.bdeltas.tolist(), other.bdeltas.tolist()) == ([1, 1, 0], [1, 1, 1])
    assert plain.big_delta_s[1] == 0.02 and np.isnan(other.big_delta_s[1])
