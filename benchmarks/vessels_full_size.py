"""Time and memory of the whole command at the paper's size: 1024 × 832 × 96, 16 files."""

from __future__ import annotations

import struct
import tempfile
import zlib
from dataclasses import replace
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd
from common import HIPPO_BIDS, run_measured, show
from scipy import ndimage

from hippo_bids.core.image import Array, Grid, Image
from hippo_bids.core.visit_id import VisitId
from hippo_bids.io.derivatives.names import derivative_name, sidecar_name
from hippo_bids.io.formats.atomic import write_json
from hippo_bids.simulate.bids import write_dataset, write_labels, write_scan
from hippo_bids.simulate.vessels import phantom

VOXEL_MM = np.array([0.22, 0.22, 1.0])
SHAPE = np.array([1024, 832, 96])
TILE = np.array([128, 104, 24])
VISIT = VisitId("01")


def write_repeated(path: Path, block: Array, grid: Grid) -> None:
    """A .nii.gz of a noisy block, repeated along y and z but compressed only once.

    The repeats lie beyond deflate's window, so the file is as large and slow as a real one.
    """
    header = nib.Nifti1Image(np.broadcast_to(np.int16(0), grid.shape), grid.affine).header
    header["vox_offset"], header["scl_slope"], header["scl_inter"] = 352, 1, 0
    raw = [header.binaryblock + bytes(4), *(p.tobytes() for p in block.astype(np.int16).T)]
    packer = zlib.compressobj(1, wbits=-15)
    packed = [packer.compress(piece) + packer.flush(zlib.Z_FULL_FLUSH) for piece in raw]
    slices = np.repeat(np.arange(grid.shape[2]) % block.shape[2], grid.shape[1] // block.shape[1])
    checksum = length = 0
    with path.open("wb") as stream:
        stream.write(b"\x1f\x8b\x08" + bytes(7))
        for index in (0, *(slices + 1)):
            stream.write(packed[index])
            checksum, length = zlib.crc32(raw[index], checksum), length + len(raw[index])
        stream.write(packer.flush() + struct.pack("<II", checksum, length))


def write_visit(root: Path) -> None:
    """The physical phantom, tiled, with a shift between the time points; a T1w and labels."""
    rng = np.random.default_rng(0)
    grid, tile = (phantom.centred_grid(size * VOXEL_MM, VOXEL_MM) for size in (SHAPE, TILE))
    vessels = phantom.standard_vessels(50, rng)
    patches = ndimage.gaussian_filter(rng.normal(size=TILE), 3 / VOXEL_MM, mode="wrap")
    tissue = 400 * (1 + 0.06 * np.tanh(3 * patches / patches.std()))
    write_dataset(root)
    t1w = Image(np.tile(tissue[::4, ::4], SHAPE // TILE) ** 3 / 1e5, grid.affine * [4, 4, 1, 1])
    write_scan(root, VISIT, "anat", "T1w", t1w)
    for hemi, x_mm in (("L", -28), ("R", 28)):
        x, y, z = np.moveaxis(t1w.grid.points_mm() - [x_mm, 0, 0], -1, 0)
        inside = (x / 13) ** 2 + (y / 22) ** 2 + ((z + 0.5 * y) / 6) ** 2 < 1
        labels = t1w.with_data((inside * (1 + (x > 0))).astype(np.uint8))
        write_labels(root / "derivatives/labels", VISIT, labels, {1: "Sub", 2: "CA1"}, hemi)

    background_hz = 150 * np.sin(np.linspace(0, 5, SHAPE[0]))[:, None, None]
    for run, dose_ppm in enumerate(phantom.DOSES_PPM):
        shift = rng.normal(0, 0.6, 3) * bool(run)
        moved = [replace(v, start_mm=v.start_mm + shift, end_mm=v.end_mm + shift) for v in vessels]
        density = ndimage.shift(tissue, shift / VOXEL_MM, order=1, mode="grid-wrap")
        signals = phantom.vessel_signals(moved, tile, dose_ppm) * density[..., None]
        entities = {"ce": "ferumoxytol", "run": str(run)} if run else {}
        for echo, time_s in enumerate(phantom.ECHO_TIMES_S):
            evolution = np.exp((2j * np.pi * background_hz - 20) * time_s).astype(np.complex64)
            block = np.tile(signals[..., echo].astype(np.complex64), (8, 2, 1)) * evolution
            block = phantom.add_noise(block, 17, rng)
            for part, data in (("mag", np.abs(block)), ("phase", np.angle(block) / np.pi * 4095)):
                names = entities | {"echo": str(echo + 1), "part": part}
                path = root / derivative_name(VISIT, "anat", "MEGRE", ".nii.gz", **names)
                write_repeated(path, np.rint(data), grid)
                sidecar = {"EchoTime": time_s, "MagneticFieldStrength": 3}
                write_json(sidecar_name(path), sidecar | {"AcquisitionTime": f"10:{run}0:00"})


def measure(root: Path, out: Path) -> None:
    options = ["-d", f"labels={root}/derivatives/labels", "--skip", "shape", "--nprocs", 2]
    cost = run_measured([*HIPPO_BIDS, root, out, "participant", *options], quiet=False)
    table = pd.read_csv(out / "sub-01/sub-01_desc-regions_stats.tsv", sep="\t")
    density = table.query("metric == 'fvd' and region == 'hippocampus'")["value"]
    show(
        [
            ("input, GB", sum(path.stat().st_size for path in root.glob("sub*/anat/*")) / 2**30),
            ("seconds", cost.seconds, "< 300"),
            ("CPU seconds", cost.cpu_seconds),
            ("peak memory, GB", cost.peak_gb, "< 6"),
            ("fvd, left and right", *density),
        ]
    )


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        write_visit(Path(folder, "bids"))
        measure(Path(folder, "bids"), Path(folder, "out"))
