"""What faults in a real series do to the hippocampal FA and MD, and whether they are named.

python benchmarks/diffusion_faults.py [philips] [siemens] [FAULT…] [--seeds N]

The field is left uncorrected and the boxes have 2 mm voxels, so that a run takes seconds.
"""

from __future__ import annotations

import argparse
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

from hippo_bids.core import DwiSeries, Image, InputError, ScalarMap, Segmentation
from hippo_bids.core.image import Array, centroid_mm
from hippo_bids.core.notes import Note
from hippo_bids.diffusion import CorrectedDwi, correct_dwi
from hippo_bids.imaging.downsample import reduced
from hippo_bids.io.formats.images import read_label_image
from hippo_bids.io.readers import read_dwi, read_image
from hippo_bids.measures import summarise_maps
from hippo_bids.microstructure import Tensor
from hippo_bids.microstructure.box_voxels import gather_voxels
from hippo_bids.microstructure.checks import judge_fit, residual_over_noise

SERIES = {"philips": "sub-01_dwi", "siemens": "sub-01_dir-AP_dwi"}
QUICK = ("distortion", "super-resolution", "bias")


@dataclass(frozen=True, eq=False)
class Outcome:
    """``fa``, ``md`` and ``residual`` (over the noise) are of the left and the right side."""

    corrected: CorrectedDwi
    fa: Array
    md: Array
    residual: Array
    notes: list[Note]

    @property
    def flags(self) -> list[str]:
        return sorted({str(note.code) for note in self.notes if note.level == "flag"})


class RealScan:
    def __init__(self, data: Path, name: str) -> None:
        folder = data / name
        self.series = read_dwi(folder / f"sub-01/dwi/{SERIES[name]}.nii.gz")
        self.t1w = reduced(read_image(folder / "sub-01/anat/sub-01_T1w.nii.gz"), 1.5)
        labels = read_label_image(folder / "derivatives/reference/sub-01/anat/sub-01_dseg.nii.gz")
        masks = {hemi: labels.with_data(labels.data == n) for n, hemi in enumerate("LR", start=1)}
        self.sides = {hemi: Segmentation(hemi, mask, mask, {}) for hemi, mask in masks.items()}
        self.middle = round(self.series.image.grid.to_voxel(centroid_mm(masks["L"]))[2])

    def with_fault(self, fault: Callable[..., Array], seed: int) -> DwiSeries:
        image, times_s, options = self.series.image, self.series.slice_times_s, {}
        rng = np.random.default_rng(seed)
        if fault.__name__ == "nods" and times_s is not None:
            options = {"late": times_s > rng.uniform(0.3, 0.7) * times_s.max()}
        data = fault(rng, image.data.astype(np.float32), image.affine, self.middle, **options)
        return replace(self.series, image=Image(data, image.affine))

    def measure(
        self, series: DwiSeries, skip: tuple[str, ...] = QUICK, **options: object
    ) -> Outcome:
        options = {"voxel_mm": 2.0, "skip": skip, **options}
        corrected = correct_dwi(series, self.t1w, self.sides.values(), **options)
        rows, notes = [], list(corrected.notes)
        for hemi, box in corrected.boxes.items():
            voxels = gather_voxels(box, self.sides[hemi].mask, None)
            maps = Tensor().fit(voxels.signals, box.gradients, voxels.noise_sd)
            notes += judge_fit(Tensor(), voxels, maps, ex_vivo=False)
            images = [voxels.place.image(maps[name].values) for name in ("fa", "md")]
            means = summarise_maps([ScalarMap("", "", hemi, i) for i in images], self.sides[hemi])
            residual = residual_over_noise(Tensor(), voxels, maps["residual"].values)
            rows.append([*(row.value for row in means), residual or np.nan])
        return Outcome(corrected, *np.transpose(rows), notes)


def main() -> None:
    import dwi_faults
    from common import real_data, show

    faults = {fault.__name__: fault for fault in dwi_faults.FAULTS}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*")
    parser.add_argument("--seeds", type=int, default=2)
    arguments = parser.parse_args()
    for name in [name for name in SERIES if name in arguments.names] or SERIES:
        scan = RealScan(real_data(), name)
        clean = scan.measure(scan.series)
        show([(name, "FA", *clean.fa, "MD", *clean.md, "residual", *clean.residual, *clean.flags)])
        for fault in [fault for fault in faults if fault in arguments.names] or faults:
            for seed in range(arguments.seeds):
                try:
                    found = scan.measure(scan.with_fault(faults[fault], seed))
                except InputError as error:
                    print(f"  {fault:20} refused: {error.cause}", flush=True)
                    continue
                pairs = ((found.fa, clean.fa), (found.md, clean.md))
                fa, md = (max(100 * (new / old - 1), key=abs) for new, old in pairs)
                print(
                    f"  {fault:20} FA {fa:+5.1f}%  MD {md:+5.1f}%  residual",
                    f"{found.residual.max():.1f} × noise",
                    *found.flags,
                    flush=True,
                )


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
