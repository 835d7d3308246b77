"""Real file systems that are too small or read-only, mounted where only the command sees them."""

import errno
import shutil
import subprocess
import sys

import pytest

from hippo_bids.workflows.log import explain

ONE = ("--participant-label", "01")
WRITE_TRANSFORM = """
import sys, pathlib, numpy
from hippo_bids.core import Image
from hippo_bids.io.formats.transforms import write_transform
field = Image(numpy.random.default_rng(0).random((30, 30, 30, 3)), numpy.eye(4))
write_transform(pathlib.Path(sys.argv[1]), [field])
"""


def on_tmpfs(folder, options, *arguments):
    """Python's exit status and output."""
    private = ["unshare", "--map-root-user", "--mount", "sh", "-c"]
    mount = ['mount -t tmpfs -o "$0" none "$1" && shift && exec "$@"', options, str(folder)]
    if not shutil.which("unshare") or subprocess.run([*private, *mount, "true"]).returncode:
        pytest.skip("this machine allows no private mount")
    command = [*private, *mount, sys.executable, *map(str, arguments)]
    result = subprocess.run(command, capture_output=True, text=True, timeout=600)
    return result.returncode, result.stdout + result.stderr


# They run out in Nipype's first files, in an image, and at a node's result.
@pytest.mark.parametrize("size", ["size=12k", "size=100k", "nr_inodes=22"])
def test_a_full_work_disk_is_named(study, tmp_path, size):
    (work := tmp_path / "scratch").mkdir()
    status, output = on_tmpfs(work, size, "-m", "hippo_bids", *study.arguments(*ONE, "-w", work))
    (error,) = (line for line in output.splitlines() if "error" in line.lower())
    assert status == 1 and f"error: {work}" in error and "The disk is full" in error


def test_a_library_that_hides_the_cause_does_not_hide_the_disk(tmp_path):
    path = tmp_path / "xfm.h5"
    _, output = on_tmpfs(tmp_path, "size=100k", "-c", WRITE_TRANSFORM, path)
    assert f"No space left on device: '{path}'" in output


def test_a_consequence_of_a_full_disk_is_told_as_that(tmp_path):
    consequence = FileNotFoundError(errno.ENOENT, "No such file", "result_anatomy.pklz")
    assert explain(consequence, [tmp_path]).startswith("An unexpected error")
    consequence.__context__ = OSError(errno.EDQUOT, "Disk quota exceeded")
    assert explain(consequence, [tmp_path]).startswith(f"{tmp_path}: Disk quota exceeded")


def test_a_run_needs_no_shared_memory(study):
    status, output = on_tmpfs("/dev/shm", "ro", "-m", "hippo_bids", *study.arguments(*ONE))
    assert (status, output.count("/dev/shm")) == (0, 1), output
    assert study.values()["tensor_md"] == pytest.approx(0.8e-3, rel=1e-3)
