"""How well --output-spaces brings different people's hippocampi together.

The expert labels of the OASIS scans are carried into a template. They play no part in the
registration, so their overlap between people is an independent measure of it.
"""

from __future__ import annotations

import time
from dataclasses import replace
from itertools import combinations

import numpy as np
from common import real_data, show

from hippo_bids.anatomy.localise import clean_intensities, locate_brain
from hippo_bids.anatomy.template import load_template
from hippo_bids.core.image import Array, voxel_centres_mm
from hippo_bids.io.formats.images import read_image, read_label_image
from hippo_bids.spaces import carry_labels, register_to_template


def _mean_dice(masks: list[Array]) -> float:
    pairs = combinations(masks, 2)
    return float(np.mean([2 * len(np.intersect1d(a, b)) / (len(a) + len(b)) for a, b in pairs]))


def main() -> None:
    oasis, template = real_data() / "oasis", load_template()
    mni_to_template = locate_brain(clean_intensities(template)).mni_to_world
    voxels: dict[str, list[Array]] = {"affine": [], "deformable": []}
    rows = []
    for path in sorted(oasis.glob("sub-*/ses-1/anat/*_T1w.nii.gz")):
        t1w = read_image(path)
        folder = oasis / "derivatives/manual" / path.parent.relative_to(oasis)
        labels = read_label_image(next(folder.glob("*_dseg.nii.gz")))
        mni_to_scan = locate_brain(clean_intensities(t1w)).mni_to_world
        start = time.process_time()
        found = register_to_template(t1w, template, mni_to_scan, mni_to_template)
        seconds, warp = time.process_time() - start, found.warp
        none = warp.displacement_mm.with_data(np.zeros_like(warp.displacement_mm.data))
        affine = replace(warp, displacement_mm=none, inverse_displacement_mm=none)
        for name, transform in (("affine", affine), ("deformable", warp)):
            voxels[name].append(np.flatnonzero(carry_labels(labels, transform, template.grid).data))
        points_mm = voxel_centres_mm(labels)
        error_mm = np.linalg.norm(warp.to_scan(warp.to_template(points_mm)) - points_mm, axis=1)
        rows.append((found.affine_match, found.match, warp.least_jacobian, error_mm.max(), seconds))
    names = ("affine match", "match", "minimum Jacobian", "worst round trip (mm)", "CPU seconds")
    columns = zip(names, np.transpose(rows), strict=True)
    show(
        [
            (f"{len(rows)} people", "mean", "least", "most"),
            *((name, column.mean(), column.min(), column.max()) for name, column in columns),
            *((f"Dice between people, {name}", _mean_dice(each)) for name, each in voxels.items()),
        ]
    )


if __name__ == "__main__":
    main()
