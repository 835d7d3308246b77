import gzip
import tracemalloc

import nibabel as nib
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

from hippo_bids.core import Image
from hippo_bids.core.errors import InputError
from hippo_bids.io.formats import images
from hippo_bids.io.formats.headers import has_doubtful_voxel_size, read_header
from hippo_bids.io.formats.images import read_image, read_label_image, read_slabs, write_nifti

DATA = np.random.default_rng(0).integers(1, 1000, (15, 17, 13)).astype(np.int16)
AFFINE = nib.affines.from_matvec(
    Rotation.from_rotvec([0.2, -0.1, 0.15]).as_matrix() * [1, 1.25, 3], [-7, 3, 11]
)
MIRRORED = np.diag([-1, 1, 1, 1]) @ AFFINE


def save(path, data=DATA, sform=AFFINE, qform=AFFINE):
    image = nib.Nifti1Image(data, None)
    image.set_sform(sform, 0 if sform is None else 1)
    image.set_qform(qform, 0 if qform is None else 1)
    nib.save(image, path)
    return path


def edit_header(path, **fields):
    content = path.read_bytes()
    header = nib.Nifti1Header(content[:348], check=False)
    for name, value in fields.items():
        header[name] = value
    path.write_bytes(header.binaryblock + content[348:])
    return path


@given(order=st.permutations([0, 1, 2]), flips=st.tuples(*[st.sampled_from([1, -1])] * 3))
def test_any_orientation_is_the_same_image(tmp_path_factory, order, flips):
    path = tmp_path_factory.mktemp("image") / "image.nii"
    nib.save(nib.Nifti1Image(DATA, AFFINE).as_reoriented(np.column_stack([order, flips])), path)
    image = read_image(path).canonical()
    np.testing.assert_array_equal(image.data, DATA)
    np.testing.assert_allclose(image.affine, AFFINE, atol=1e-4)


@pytest.mark.parametrize("name", ["image.nii", "image.nii.gz"])
@pytest.mark.parametrize("shape", [DATA.shape, (*DATA.shape, 1), (*DATA.shape, 1, 1)])
def test_one_volume_is_3d(tmp_path, name, shape):
    image = read_image(save(tmp_path / name, DATA.reshape(shape)))
    assert image.data.dtype == np.float32
    np.testing.assert_array_equal(image.data, DATA)


def test_scaled_big_endian_and_nifti2(tmp_path):
    scaled = edit_header(save(tmp_path / "scaled.nii"), scl_slope=0.5, scl_inter=-3)
    np.testing.assert_array_equal(read_image(scaled).data, DATA * 0.5 - 3)
    header = nib.Nifti2Header(endianness=">")
    nib.save(nib.Nifti2Image(DATA, AFFINE, header), tmp_path / "big.nii")
    np.testing.assert_array_equal(read_image(tmp_path / "big.nii").data, DATA)


def test_only_unscaled_short_integers_stay_compact(tmp_path):
    plain = read_image(save(tmp_path / "plain.nii"), compact=True).data
    np.testing.assert_array_equal(plain, DATA, strict=True)
    scaled = edit_header(save(tmp_path / "scaled.nii"), scl_slope=0.5, scl_inter=-3)
    np.testing.assert_array_equal(read_image(scaled, compact=True).data, DATA * 0.5 - 3)
    assert (
        read_image(save(tmp_path / "long.nii", DATA.astype("i4")), compact=True).data.dtype == "f4"
    )


def test_chosen_volumes_are_found_in_a_compressed_series(tmp_path):
    series = np.random.default_rng(0).integers(0, 999, (40, 40, 30, 50)).astype(np.int16)
    volumes = [3, 4, 47, 20, 0]
    read = read_image(save(tmp_path / "series.nii.gz", series), volumes=volumes, threads=2)
    np.testing.assert_array_equal(read.data, series[..., volumes])


def test_our_gzip_opens_elsewhere_and_repeats_to_the_byte(tmp_path):
    paths = [tmp_path / name for name in ("first.nii.gz", "second.nii.gz", "plain.nii")]
    for path in paths:
        write_nifti(path, Image(DATA, AFFINE))
    first, second, plain = (path.read_bytes() for path in paths)
    assert (first, first[4:8], gzip.decompress(first)) == (second, bytes(4), plain)
    np.testing.assert_array_equal(nib.load(paths[0]).get_fdata(), DATA)


def test_slabs_tile_one_volume(tmp_path, monkeypatch):
    monkeypatch.setattr(images, "_SLAB_VOXELS", 15 * 17 * 5)
    slabs = list(read_slabs(save(tmp_path / "echoes.nii.gz", np.stack([DATA, -DATA], -1)), 1))
    np.testing.assert_array_equal(np.concatenate([slab.data for slab in slabs], axis=2), -DATA)
    np.testing.assert_allclose(slabs[2].affine[:, 3], AFFINE @ [0, 0, 10, 1], atol=1e-4)


def test_gzip_in_several_members(tmp_path):
    content = save(tmp_path / "plain.nii").read_bytes()
    path = tmp_path / "blocks.nii.gz"
    path.write_bytes(gzip.compress(content[:4000]) + gzip.compress(content[4000:]))
    np.testing.assert_array_equal(read_image(path).data, DATA)


@pytest.mark.parametrize(
    ("sform", "qform", "note"),
    [
        (AFFINE, None, ""),
        (None, AFFINE, "its qform was used"),
        (np.diag([0.0, 0, 0, 1]), AFFINE, "its qform was used"),
        (AFFINE, np.eye(4), "assumed: The qform and sform"),
        (AFFINE, MIRRORED, "warning: The qform and sform"),
    ],
)
def test_choice_of_affine(tmp_path, said, sform, qform, note):
    path, notes = save(tmp_path / "image.nii", qform=qform), []
    rows = np.zeros((4, 4)) if sform is None else sform
    edit_header(path, sform_code=sform is not None, srow_x=rows[0], srow_y=rows[1], srow_z=rows[2])
    np.testing.assert_allclose(read_header(path, notes)[0].affine, AFFINE, atol=1e-4)
    assert note in said(notes) and bool(notes) == bool(note)


@pytest.mark.parametrize("qform", [AFFINE, None])
def test_an_sform_of_unit_voxels_gets_the_headers_sizes(tmp_path, qform):
    path, notes = save(tmp_path / "image.nii", sform=AFFINE / [1, 1.25, 3, 1], qform=qform), []
    edit_header(path, pixdim=[1, 1, 1.25, 3, 0, 0, 0, 0])
    np.testing.assert_allclose(read_header(path, notes)[0].affine, AFFINE, atol=1e-4)
    assert [note.code for note in notes] == ["voxel-size-repaired"]
    assert not has_doubtful_voxel_size(path)


def test_two_possible_voxel_sizes_cannot_be_repaired(tmp_path):
    assert has_doubtful_voxel_size(save(tmp_path / "a.nii", sform=AFFINE * [1.2, 1, 1, 1]))
    assert not has_doubtful_voxel_size(save(tmp_path / "b.nii"))


def test_no_affine_is_refused(tmp_path):
    with pytest.raises(InputError, match="left cannot be told from right"):
        read_header(save(tmp_path / "image.nii", sform=None, qform=None))


@pytest.mark.parametrize(("unit", "stored_per_mm"), [(3, 1000), (1, 0.001), (1, 1)])
def test_units_become_millimetres(tmp_path, unit, stored_per_mm):
    affine = np.diag([*[stored_per_mm] * 3, 1]) @ AFFINE
    path = edit_header(save(tmp_path / "image.nii", sform=affine, qform=None), xyzt_units=unit)
    np.testing.assert_allclose(read_header(path)[0].affine, AFFINE, atol=1e-4)


def test_nans_are_background_unless_alone(tmp_path, said):
    clean = np.pad(np.full((5, 5, 5), 7, np.float32), 3)
    data, notes = np.where(clean > 0, clean, np.nan), []
    data[5, 5, 5] = np.inf
    np.testing.assert_array_equal(read_image(save(tmp_path / "a.nii", data), notes).data, clean)
    assert "a.nii has 1,207 values that are not finite" in said(notes)


@pytest.mark.parametrize("name", ["image.nii", "image.nii.gz"])
@pytest.mark.parametrize(
    ("keep_bytes", "cause"),
    [(0, "is empty"), (3, "damaged"), (100, "damaged"), (3000, "cut short")],
)
def test_truncated_files_are_named_before_reading(tmp_path, name, keep_bytes, cause):
    path = save(tmp_path / name)
    path.write_bytes(path.read_bytes()[:keep_bytes])
    with pytest.raises(InputError, match=f"{name}: .*{cause}"):
        read_header(path)


def test_a_changed_byte_fails_the_checksum(tmp_path):
    content = bytearray(gzip.compress(save(tmp_path / "plain.nii").read_bytes(), compresslevel=0))
    content[3000] ^= 1
    (tmp_path / "image.nii.gz").write_bytes(content)
    with pytest.raises(InputError, match="damaged"):
        read_image(tmp_path / "image.nii.gz")


@pytest.mark.parametrize(
    ("shape", "cause"),
    [
        ((30000, 30000, 30000, 1), "limit of 1,073,741,824 voxels"),
        ((10, 10, 10, 30000), "limit of 10,000 volumes"),
        ((1000, 1000, 1000, 100), "limit of 8,589,934,592 values"),
        ((1000, 1000, 1000, 1), "cut short"),
        ((10, -10, 10, 1), "its shape is"),
    ],
)
def test_a_header_that_claims_too_much_allocates_nothing(tmp_path, shape, cause):
    path = edit_header(save(tmp_path / "image.nii"), dim=[4, *shape, 1, 1, 1])
    tracemalloc.start()
    with pytest.raises(InputError, match=cause):
        read_image(path)
    peak_bytes = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak_bytes < 2**22


def test_complex_voxels_are_refused(tmp_path):
    with pytest.raises(InputError, match="complex"):
        read_image(save(tmp_path / "image.nii", DATA.astype(np.complex64)))


def test_labels_may_be_floats_or_scaled_but_not_interpolated(tmp_path):
    labels = DATA % 9
    scaled = nib.Nifti1Image(labels.astype(float), AFFINE, dtype=np.int16)
    nib.save(scaled, tmp_path / "scaled.nii")
    for path in (
        tmp_path / "scaled.nii",
        save(tmp_path / "nan.nii", np.where(labels, labels, np.nan)),
    ):
        np.testing.assert_array_equal(read_label_image(path).data, labels)
    with pytest.raises(InputError, match="nearest neighbour"):
        read_label_image(save(tmp_path / "blurred.nii", labels / 2))


def test_a_real_series_equals_nibabel(real_data):
    path = real_data / "siemens/sub-01/dwi/sub-01_dir-AP_dwi.nii.gz"
    np.testing.assert_allclose(read_image(path).data, nib.load(path).get_fdata(), rtol=1e-6)


def test_an_mgz_with_an_intent_in_its_version(tmp_path):
    path = tmp_path / "aseg.mgz"
    nib.save(nib.MGHImage(DATA, AFFINE), path)
    content = gzip.decompress(path.read_bytes())
    path.write_bytes(gzip.compress((257).to_bytes(4, "big") + content[4:]))
    image = read_label_image(path)
    np.testing.assert_array_equal(image.data, DATA)
    np.testing.assert_allclose(image.affine, AFFINE, atol=1e-4)
