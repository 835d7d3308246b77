"""Real reverse-polarity pairs: agreement round the hippocampi, beside PyHySCO if installed."""

from __future__ import annotations

import subprocess
import sys
import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np
from common import real_data, show
from diffusion_common import diffusion_job, head_of, rms
from diffusion_faults import RealScan
from scipy import ndimage

from hippo_bids.core.dwi import DwiSeries
from hippo_bids.core.image import Array, Image, transform_points, voxel_centres_mm
from hippo_bids.core.products import Anatomy
from hippo_bids.diffusion.distortion.susceptibility import unwarped
from hippo_bids.diffusion.estimation import estimate_head
from hippo_bids.diffusion.geometry import Sampler
from hippo_bids.diffusion.head import HeadSteps
from hippo_bids.diffusion.target import Target
from hippo_bids.imaging.resample import resample_labels
from hippo_bids.io.formats.images import read_image, write_nifti
from hippo_bids.io.readers import read_dwi
from hippo_bids.workflows.products import (
    ANATOMY,
)


def pyhysco(pair: list[Image], work: Path) -> list[Array] | None:
    program = Path(sys.executable).with_name("pyhysco")
    if not program.exists():
        print("Skipped PyHySCO, which is not installed.")
        return None
    for name, image in zip("ab", pair, strict=True):
        write_nifti(work / f"{name}.nii.gz", image.with_data(np.nan_to_num(image.data)))
    command = [program, "a.nii.gz", "b.nii.gz", "2", "--output_dir", "peer"]
    subprocess.run(command, cwd=work, check=True, stdout=subprocess.DEVNULL)
    return [read_image(next(work.glob(f"peer*im{n}Corrected*"))).data for n in (1, 2)]


def measure(name: str, work: Path) -> None:
    bids = real_data() / name
    job = diffusion_job(bids, bids / "derivatives/reference", work, "--no-bias-correction")
    head = head_of(job)
    assert head.field is not None
    field, views, grid = head.field.hz, head.field.views, head.b0.grid
    raw = [unwarped(replace(view, pose=np.eye(4)), None, grid) for view in views]
    pairs = {
        "uncorrected": [image.data for image in raw],
        "hippo-bids": [unwarped(view, field, grid).data for view in views],
        "PyHySCO": pyhysco(raw, work) if name == "siemens" else None,
    }
    regions = [
        ndimage.binary_dilation(resample_labels(segmentation.mask, grid).data)
        for segmentation in job.product(ANATOMY).segmentations.values()
    ]
    rows: list[list[object]] = [[name, "L", "R"]]
    for title, pair in pairs.items():
        if pair is not None:
            rows.append([title, *(np.corrcoef(pair[0][r], pair[1][r])[0, 1] for r in regions)])
    show(rows)
    step = np.linalg.solve(grid.affine[:3, :3], views[0].shift_mm_per_hz)
    slope = np.abs(np.tensordot(step, np.gradient(field.data), 1))
    near = slope[regions[0] | regions[1]].max()
    print(f"Steepest slope (1 folds): {slope.max():.2f}; round the hippocampi {near:.2f}")
    print(f"Coregistration: {head.placement.information:.2f} nat\n")


def without_field_map() -> None:
    """How far each polarity's hippocampi lie from where the pair of polarities puts them."""
    scan = RealScan(real_data(), "siemens")
    folder = real_data() / "siemens/sub-01"
    target = Target(Anatomy(read_image(folder / "anat/sub-01_T1w.nii.gz"), scan.sides))
    pair = {way: read_dwi(folder / f"dwi/sub-01_dir-{way}_dwi.nii.gz") for way in ("AP", "PA")}

    def places_mm(
        series: DwiSeries, steps: set[str], reverse: DwiSeries | None = None
    ) -> list[Array]:
        b0 = replace(
            series,
            image=series.image.with_data(series.image.data[..., :1]),
            gradients=series.gradients.select(np.arange(1)),
        )
        head = estimate_head([b0], target, HeadSteps.of(steps, 0, reverse), [])
        points = (voxel_centres_mm(side.mask) for side in scan.sides.values())
        in_head = (transform_points(head.placement.to_head, each) for each in points)
        (one,) = head.series
        return [one.grid.to_world(Sampler(one, head.distortion, p).indices(0)) for p in in_head]

    rows: list[list[object]] = [["RMS mm from the pair's answer", "L", "R"]]
    for (way, series), reverse in zip(pair.items(), reversed(pair.values()), strict=True):
        truth = places_mm(series, {"distortion", "motion"}, reverse)
        for title, steps in (("uncorrected", set()), ("registered to the T1w", {"distortion"})):
            found = zip(places_mm(series, steps), truth, strict=True)
            rows.append([f"{way}, {title}", *(rms(ours - true) for ours, true in found)])
    show(rows)


if __name__ == "__main__":
    for dataset in ("siemens", "philips"):
        with tempfile.TemporaryDirectory() as folder:
            measure(dataset, Path(folder))
    without_field_map()
