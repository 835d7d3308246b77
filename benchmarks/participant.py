"""The whole command: time, peak memory and disk, beside release 0.1.0 and MRtrix3.

python benchmarks/participant.py [anatomy] [real] [reference] [growth] [--keep FOLDER]
"""

from __future__ import annotations

import argparse
import os
import shutil
import statistics
import tempfile
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
from common import (
    HIPPO_BIDS,
    Measured,
    Rows,
    chosen_parts,
    extract_earlier_release,
    megabytes,
    real_data,
    run_measured,
    show,
)
from scipy import ndimage

from hippo_bids.core import Image
from hippo_bids.core.visit_id import VisitId
from hippo_bids.simulate.bids import write_dataset, write_dwi, write_labels, write_scan
from hippo_bids.simulate.diffusion.participant import write_reference_participant
from hippo_bids.simulate.protocols import multi_shell

PAIRS = 3


def run(
    bids: Path,
    output: Path,
    *options: Any,
    cpus: int = 2,
    fresh: bool = True,
    memory: bool = False,
    tree: Path | None = None,
) -> Measured:
    if fresh:
        shutil.rmtree(output, ignore_errors=True)
    command = [*HIPPO_BIDS, bids, output, "participant", "--nprocs", cpus, *options]
    return run_measured(command, memory=memory, cwd=tree)


def table(output: Path) -> bytes:
    return (output / "sub-01/sub-01_desc-regions_stats.tsv").read_bytes()


def anatomy(scratch: Path) -> Rows:
    """Medians of runs in turns, after one of each that compiles the kernels."""
    bids, output = real_data() / "philips", scratch / "anatomy"
    earlier = extract_earlier_release(scratch)
    kinds = [((), None), ((), earlier), (("shape", "sheet"), None), (("shape",), earlier)]

    def seconds(skipped: tuple[str, ...], tree: Path | None) -> float:
        options = ("--skip", *skipped) if skipped else ()
        return run(bids, output, "--anat-only", *options, tree=tree).seconds

    _, *turns = ([seconds(*kind) for kind in kinds] for _ in range(1 + PAIRS))
    whole, old_whole, labels, old_labels = np.median(turns, axis=0).tolist()
    yield "philips, s", "now", "0.1.0", "ratio"
    yield "--anat-only", whole, old_whole, whole / old_whole, "<= 0.8"
    yield "labels alone", labels, old_labels, labels / old_labels
    yield "labels alone, beside 0.1.0's --anat-only", labels, old_whole, labels / old_whole, "< 0.5"


def real(scratch: Path) -> Rows:
    bids, output = real_data() / "philips", scratch / "philips"
    first, numbers = run(bids, output, memory=True), table(output)
    yield "philips, first run, s", first.seconds, "< 180"
    yield "philips, peak GB", first.peak_gb, "< 3"
    yield "philips, again with its work folder, s", run(bids, output, fresh=False).seconds
    again = run(bids, output)
    yield "philips, again from scratch, s", again.seconds
    yield "philips, the same table", table(output) == numbers, True
    yield "philips, one core over two", run(bids, output, cpus=1).seconds / again.seconds


def _reference_dataset(scratch: Path) -> Path:
    bids = scratch / "reference-bids"
    if not bids.exists():
        write_reference_participant(bids)
    return bids


def reference(scratch: Path) -> Rows:
    bids, output = _reference_dataset(scratch), scratch / "reference"
    with tempfile.TemporaryDirectory() as cache, mock.patch.dict(os.environ, NUMBA_CACHE_DIR=cache):
        first = run(bids, output, memory=True)
        # In turns, since a machine's speed drifts.
        pairs = [(run(bids, output), run(bids, scratch / "one-core", cpus=1)) for _ in range(PAIRS)]
    seconds = statistics.median(two.seconds for two, _ in pairs)
    ratios = [one.seconds / two.seconds for two, one in pairs]
    work_mb = megabytes(output / ".work")
    yield "reference participant, first run with compilation, s", first.seconds
    yield "reference participant, s", seconds
    yield "reference participant, CPU s", statistics.median(two.cpu_seconds for two, _ in pairs)
    yield "reference participant, peak GB of that first run", first.peak_gb, "<= 1.5"
    yield "reference participant, derivatives MB", megabytes(output) - work_mb, "< 500"
    yield "reference participant, work folder MB", work_mb
    yield "on one core, s", statistics.median(one.seconds for _, one in pairs)
    yield "one core over two, median", statistics.median(ratios), ">= 1.7"
    yield "one core over two, each pair", " ".join(f"{ratio:.2f}" for ratio in ratios)
    yield "the same table on one core", table(scratch / "one-core") == table(output), True
    tree = extract_earlier_release(scratch)
    first = run(bids, scratch / "earlier", memory=True, tree=tree)
    earlier = run(bids, scratch / "earlier", tree=tree)
    yield "release 0.1.0, s; peak GB", earlier.seconds, first.peak_gb
    yield "ratio to release 0.1.0", seconds / earlier.seconds
    if shutil.which("mrdegibbs"):
        series, unrung = next(bids.glob("sub-01/dwi/*_dwi.nii*")), scratch / "unrung.nii"
        command = ["mrdegibbs", "-quiet", "-force", "-nthreads", 2, series, unrung]
        peer = run_measured(command, memory=False)
        unrung.unlink()
        yield "mrdegibbs alone, s", peer.seconds
        yield "ratio to mrdegibbs", seconds / peer.seconds, "<= 0.35"
    else:
        yield "mrdegibbs alone, s", "skipped: install MRtrix3"


def _write_specimens(bids: Path, count: int) -> None:
    """Small inputs, so that what grows is the graph, its cache and the reports."""
    write_dataset(bids)
    texture = ndimage.gaussian_filter(np.random.default_rng(0).random((32, 32, 32)), 1.2)
    b0 = Image((1000 + 3000 * (texture - 0.5)).astype(np.float32), np.diag([1.5, 1.5, 1.5, 1]))
    labels = b0.with_data(np.pad(np.ones((8, 16, 8), np.uint8), [(12, 12), (8, 8), (12, 12)]))
    gradients = multi_shell({1000: 12})
    dwi = b0.with_data(b0.data[..., None] * np.exp(-0.8e-3 * gradients.bvals))
    for number in range(1, count + 1):
        visit = VisitId(f"{number:02}")
        write_scan(bids, visit, "anat", "T2w", b0)
        write_dwi(bids, visit, dwi, gradients)
        write_labels(bids / "derivatives/labels", visit, labels, {1: "hippocampus"}, hemi="L")


def growth(scratch: Path) -> Rows:
    cohorts = []
    for count in (4, 40):
        bids = scratch / f"cohort-{count}"
        _write_specimens(bids, count)
        options = ("-d", f"labels={bids}/derivatives/labels", "--skip", "shape", "motion")
        cohorts.append(run(bids, scratch / "cohort", *options, memory=True))
    bids = real_data() / "siemens"
    boxes = [
        run(bids, scratch / "box", "--output-resolution", size_mm, memory=True)
        for size_mm in (1.0, round(0.1 ** (1 / 3), 3))
    ]
    for name, (small, large) in (("participants", cohorts), ("voxels in the box", boxes)):
        yield f"ten times the {name}, time ratio", large.seconds / small.seconds, "<= 10"
        yield f"ten times the {name}, memory ratio", large.peak_gb / small.peak_gb, "<= 10"


PARTS = {"anatomy": anatomy, "real": real, "reference": reference, "growth": growth}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"of {', '.join(PARTS)} (default: all)")
    parser.add_argument("--keep", type=Path, help="a folder that keeps the data between runs")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as temporary:
        for part in chosen_parts(PARTS, arguments.parts):
            show(PARTS[part]((arguments.keep or Path(temporary)).resolve()))
