import sys

import numpy as np
import psutil
import pytest

from hippo_bids.core import Image, mapped_pickle, scratch
from hippo_bids.core.scratch import VolumeStack, read_floats, release_pages, scratch_folder
from hippo_bids.io.formats.images import read_image, write_nifti


@pytest.fixture
def every_stack_is_large(monkeypatch):
    monkeypatch.setattr(scratch, "_MOST_BYTES_IN_MEMORY", 0)


@pytest.mark.parametrize("dtype", [np.int16, np.float32, ">i2"])
@pytest.mark.parametrize("can_map", [True, False])
def test_a_series_on_disk_has_the_files_values_and_leaves_no_file(
    tmp_path, every_stack_is_large, monkeypatch, dtype, can_map
):
    class Unmappable:
        def __init__(self, *_, **__):
            raise OSError("No such device")

    if not can_map:
        monkeypatch.setattr(scratch.mmap, "mmap", Unmappable)
    data = np.random.default_rng(0).integers(-900, 900, (5, 6, 7, 8)).astype(dtype)
    write_nifti(path := tmp_path / "dwi.nii.gz", Image(data, np.eye(4)))
    with scratch_folder(tmp_path):
        on_disk, plain = read_image(path, threads=2, compact=True), read_image(path)
    assert plain.data.flags.writeable and not on_disk.data.flags.writeable
    for _ in range(2):  # the second time, the pages have been released
        np.testing.assert_array_equal(read_floats(on_disk.data[::-1]), data[::-1])
    assert list(tmp_path.iterdir()) == [path]


@pytest.mark.skipif(sys.platform != "linux", reason="other systems may keep released pages")
def test_reading_a_stack_does_not_keep_it_in_memory(tmp_path):
    with scratch_folder(tmp_path):
        stack = VolumeStack((64, 64, 64, 100), np.float32)
    before = psutil.Process().memory_info().rss
    for index in range(100):
        stack.put(index, np.full((64, 64, 64), index))
    data = stack.finish()
    assert [read_floats(data[..., index]).mean() for index in range(100)] == list(range(100))
    assert psutil.Process().memory_info().rss - before < 0.3 * data.nbytes


def test_mapped_arrays_survive_a_change_and_a_new_save(tmp_path, monkeypatch):
    monkeypatch.setattr(mapped_pickle, "_LEAST_MAPPED_BYTES", 100)
    path, arrays = tmp_path / "boxes.pickle", [np.arange(3), np.arange(50.0), np.eye(9, 7).T]
    mapped_pickle.save_pickle(path, arrays)
    changed, kept = mapped_pickle.load_pickle(path), mapped_pickle.load_pickle(path)
    changed[1][:] = 0
    release_pages(changed[1])
    mapped_pickle.save_pickle(path, np.ones(20))
    np.testing.assert_equal(kept, arrays)
    assert not changed[1].any() and len(list(tmp_path.iterdir())) == 3


@pytest.mark.parametrize("change", [None, "input", "volumes", "truncated"])
def test_the_next_step_takes_over_an_unpacked_series_only_if_it_is_the_same(
    tmp_path, every_stack_is_large, monkeypatch, change
):
    data = np.random.default_rng(0).integers(-900, 900, (5, 6, 7, 8)).astype(np.int16)
    write_nifti(path := tmp_path / "dwi.nii.gz", Image(data, np.eye(4)))
    (first := tmp_path / "first").mkdir()
    with scratch_folder(first):
        read_image(path, [], [0, 2, 3], compact=True, read_again=True)
    (left,) = first.iterdir()
    volumes = [0, 2, 4] if change == "volumes" else [0, 2, 3]
    if change == "input":
        write_nifti(path, Image(data := data // 7, np.eye(4)))
    elif change == "truncated":
        left.write_bytes(left.read_bytes()[:-2])
    elif change is None:
        monkeypatch.setattr("hippo_bids.io.formats.images.open_image", None)
    with scratch_folder(tmp_path, [first]):
        again = read_image(path, None, volumes, compact=True)
    np.testing.assert_array_equal(again.data, data[..., volumes])
    assert left.exists() == (change in ("input", "volumes"))
