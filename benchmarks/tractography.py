"""Tractography: true connections, agreement with MRtrix3, speed and memory.

python benchmarks/tractography.py [accuracy] [speed] [memory] [in-vivo]
"""

from __future__ import annotations

import shutil
import subprocess
import tempfile
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np
import pandas as pd
from common import HIPPO_BIDS, Rows, chosen_parts, megabytes, real_data, run_measured, show, timed

from hippo_bids.core.visit_id import VisitId
from hippo_bids.io.formats.images import write_nifti
from hippo_bids.io.formats.tck import open_tck
from hippo_bids.simulate.protocols import multi_shell
from hippo_bids.simulate.tractography import (
    STORAGES,
    BundlePhantom,
    bundle_phantom,
    mrtrix_matrix,
    phantom_grid,
    true_connections,
    write_phantom,
)
from hippo_bids.tractography import (
    Connectome,
    TrackingRules,
    connectome_nodes,
    track,
    tracking_field,
)

PROTOCOL = multi_shell({3000: 60}, b0_count=4)
HAS_MRTRIX = bool(shutil.which("tckgen"))
THREADS = 2
UNCORRECTED = ("--skip", "denoise", "unring", "motion", "shape")


def shares(phantom: BundlePhantom, model: str, probabilistic: bool) -> str:
    nodes = connectome_nodes(phantom.segmentation, split=False)
    field = tracking_field(
        phantom.dwi, phantom.gradients, nodes.piece_image, model, min_fa_outside=0.2
    )
    connectome = Connectome(nodes.on_grid(field.grid))
    for batch in track(field, TrackingRules(probabilistic)):
        connectome.add(batch)
    return summary(connectome.counts)


def summary(counts: np.ndarray) -> str:
    found, share = true_connections(counts)
    return f"{share:.1%} true; " + ", ".join(f"{name} {count}" for name, count in found.items())


def participant_command(folder: Path, storage: str, *options: Any) -> list[Any]:
    phantom = bundle_phantom(PROTOCOL, phantom_grid(storage))
    labels = write_phantom(folder / "bids", VisitId("01"), phantom)
    places = (folder / "bids", folder / "out", "participant", "-d", f"labels={labels}")
    return [*HIPPO_BIDS, *places, *UNCORRECTED, *options]


def cells_unlike_mrtrix(dwi_folder: Path, hemi: str = "L") -> tuple[np.ndarray, str]:
    table, *files = (
        next(dwi_folder.glob(f"*hemi-{hemi}*{name}"))
        for name in ("counts_relmat.tsv", "all_streamlines.tck", "nodes_dseg.nii.gz")
    )
    counts = pd.read_csv(table, sep="\t", index_col=0).to_numpy()
    if not HAS_MRTRIX:
        return counts, "MRtrix3 is absent"
    theirs = mrtrix_matrix(*files, "-assignment_end_voxels")
    return counts, f"{np.count_nonzero(theirs != counts)} of {counts.size}"


def accuracy(folder: Path) -> Rows:
    for storage in STORAGES:
        run_measured(participant_command(folder / storage, storage, "--nprocs", 1))
        counts, unlike = cells_unlike_mrtrix(folder / storage / "out/sub-01/dwi")
        yield f"whole command, {storage}", summary(counts), "≥ 90% true"
        yield "  cells unlike tck2connectome's", unlike, "0"
    phantom = bundle_phantom(PROTOCOL)
    for model in ("qball", "tensor"):
        for name, probabilistic in (("probabilistic", True), ("deterministic", False)):
            yield f"{name} {model}", shares(phantom, model, probabilistic)
    for name, harder in (
        ("60° crossing", bundle_phantom(PROTOCOL, crossing_degrees=60)),
        ("90° crossing", bundle_phantom(PROTOCOL, crossing_degrees=90)),
        ("90°, b=2000 × 30", bundle_phantom(multi_shell({2000: 30}, 4), crossing_degrees=90)),
        ("90°, b=1000 × 30", bundle_phantom(multi_shell({1000: 30}, 4), crossing_degrees=90)),
    ):
        yield f"probabilistic qball, {name}", shares(harder, "qball", True)


def speed(folder: Path) -> Rows:
    """Both track the same seeds, mask, step, angle and lengths, and write a TCK file."""
    phantom = bundle_phantom(PROTOCOL)
    regions = tracking_field(
        phantom.dwi, phantom.gradients, phantom.segmentation.mask, min_fa_outside=0.2
    ).mask
    mask = phantom.dwi.with_data(regions)
    field = tracking_field(phantom.dwi, phantom.gradients, mask)
    rules = TrackingRules(seeds_per_voxel=24)
    step_mm, min_length_mm = rules.step_and_min_length_mm(1.0)
    next(track(field, TrackingRules(seeds_per_voxel=1)))  # loads DIPY

    def ours(threads: int) -> None:
        with open_tck(folder / "tracks.tck", step_mm) as writer:
            for batch in track(field, rules, threads=threads):
                writer.append(batch.points, batch.counts)

    def rate(seconds: float) -> str:
        lines = nib.streamlines.load(folder / "tracks.tck").streamlines
        steps = np.diff(lines[0], axis=0)
        mean_mm = (lines.total_nb_rows / len(lines) - 1) * np.linalg.norm(steps, axis=1).mean()
        return f"{len(lines) / seconds:,.0f} streamlines/s of {mean_mm:.1f} mm"

    for threads in (1, THREADS):
        yield f"ours, {threads} thread(s)", rate(timed(lambda n=threads: ours(n))[1])
    if not HAS_MRTRIX:
        yield "tckgen", "MRtrix3 is absent"
        return

    def mrtrix(*command: Any) -> None:
        options = ("-quiet", "-force", "-nthreads", THREADS)
        subprocess.run(list(map(str, (*command, *options))), check=True, cwd=folder)

    write_nifti(folder / "dwi.nii", phantom.dwi)
    write_nifti(folder / "mask.nii", mask)
    np.savetxt(folder / "grad.b", np.column_stack([PROTOCOL.directions, PROTOCOL.bvals]))
    common = ("-grad", "grad.b", "-mask", "mask.nii")
    mrtrix("dwi2response", "fa", "dwi.nii", "response.txt", *common, "-erode", 0, "-number", 200)
    mrtrix("dwi2fod", "csd", "dwi.nii", "response.txt", "fod.nii", *common)
    shared = (
        *("-seed_random_per_voxel", "mask.nii", rules.seeds_per_voxel, "-mask", "mask.nii"),
        *("-step", step_mm, "-angle", 30, "-minlength", min_length_mm, "-maxlength", 100),
    )
    for algorithm in ("iFOD1", "iFOD2"):
        command = ("tckgen", "fod.nii", "tracks.tck", "-algorithm", algorithm, *shared)
        seconds = timed(lambda c=command: mrtrix(*c))[1]
        yield f"tckgen {algorithm}, {THREADS} threads", rate(seconds)


def memory(folder: Path) -> Rows:
    for seeds, target in ((100, ""), (3100, "a million in < 2 GB")):
        place = folder / str(seeds)
        options = ("--tracking-seeds", seeds, "--nprocs", THREADS)
        measured = run_measured(participant_command(place, "RAS", *options))
        path = next(place.glob("out/sub-01/dwi/*all_streamlines.tck"))
        count = int(nib.streamlines.load(path, lazy_load=True).header["count"])
        figures = f"{measured.peak_gb:.2f} GB, {measured.cpu_seconds:.0f} CPU-s"
        yield f"whole command, {count:,} streamlines", figures, target
        yield "  cells unlike tck2connectome's", cells_unlike_mrtrix(path.parent)[1], "0"


def in_vivo(folder: Path) -> Rows:
    """The second run finds all but tractography in the cache; the third finds everything."""
    command = [*HIPPO_BIDS, real_data() / "philips", folder, "participant", "--nprocs", THREADS]
    run_measured([*command, *UNCORRECTED, "distortion", "tractography"])
    first, again = (run_measured([*command, *UNCORRECTED, "distortion"]) for _ in range(2))
    yield "a real participant gains", f"{first.seconds - again.seconds:.1f} s", "< 60 s"
    yield "  TCK files, MB", megabytes(folder, "sub-*/dwi/*.tck")
    for hemi in "LR":
        unlike = cells_unlike_mrtrix(folder / "sub-01/dwi", hemi)[1]
        yield f"  cells unlike tck2connectome's, {hemi}", unlike, "0"


def main() -> None:
    parts = {"accuracy": accuracy, "speed": speed, "memory": memory, "in-vivo": in_vivo}
    for name in chosen_parts(parts):
        with tempfile.TemporaryDirectory() as folder:
            show(parts[name](Path(folder)))


if __name__ == "__main__":
    main()
