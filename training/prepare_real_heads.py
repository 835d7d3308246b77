"""Label the training half of IXI with a head network that has seen only label maps.

Each intracranial mask is grown or shrunk to the volume that DLMUSE gives that person.

    python training/prepare_real_heads.py DATA_DIR WORK_DIR
"""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd
from head_views import REAL_KNOTS
from prepare_heads import box_to_source, shrink
from scipy import ndimage

from hippo_bids.anatomy.head import find_head
from hippo_bids.anatomy.localise import clean_intensities
from hippo_bids.anatomy.template import LEVELS_MM, head_models
from hippo_bids.core.image import Image
from hippo_bids.imaging.filters import local_contrast
from hippo_bids.imaging.regrid import coarsen
from hippo_bids.io.formats.images import read_image

_FLATTENING_SIGMA_VOXELS = 12


def flattened(scan: Image, inside: np.ndarray) -> np.ndarray:
    """Without its bias field, and with white matter at 1."""
    white = inside & (scan.data > np.percentile(scan.data[inside], 65))
    for _ in range(3):
        total, weight = (
            ndimage.gaussian_filter(values, _FLATTENING_SIGMA_VOXELS)
            for values in (scan.data * white, white.astype(np.float32))
        )
        data = scan.data * (weight + 1e-4) / (total + 1e-4 * scan.data[white].mean())
        white = inside & (data > np.percentile(data[inside], 70))
    return data


def refined_pose(brain: Image, pose: np.ndarray) -> np.ndarray:
    """The affine that fits the template to a stripped brain, as for the label maps."""
    _, stripped = head_models()
    for matcher, voxel_mm in zip(stripped.matchers[1:], LEVELS_MM[1:], strict=True):
        level = local_contrast(coarsen(brain, brain.grid.corners_mm(), voxel_mm))
        pose = matcher.refine(level, pose, 15)
    return pose


def make_example(scan: Image, volume_mm3: float) -> dict[str, np.ndarray]:
    head = find_head(scan)
    coarse = head.intracranial
    to_coarse = np.linalg.solve(coarse.affine, scan.affine)
    soft = ndimage.affine_transform(coarse.data, to_coarse, 0, scan.data.shape, order=1)
    inside = soft > np.sort(soft, axis=None)[-round(volume_mm3 / scan.grid.voxel_volume_mm3)]
    data = flattened(scan, inside)
    shares = np.stack([np.interp(data, REAL_KNOTS, row) for row in np.eye(len(REAL_KNOTS))])
    deep = ndimage.binary_erosion(inside)
    white, fluid = np.interp(data, [0.7, 0.95], [0, 1]), np.interp(data, [0.3, 0.6], [1, 0])
    pose = refined_pose(scan.with_data(scan.data * inside), head.mni_to_world)
    voxel_mm = scan.grid.voxel_size_mm[0]
    return {
        "fractions": shrink(np.concatenate([shares * inside, shares * ~inside]), voxel_mm),
        "targets": shrink(np.stack([inside, white * deep, fluid * deep]), voxel_mm),
        "box_to_source": box_to_source(scan, pose),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data_dir", type=Path)
    parser.add_argument("work_dir", type=Path)
    arguments = parser.parse_args()
    ixi, folder = arguments.data_dir / "ixi", arguments.work_dir / "real-heads"
    folder.mkdir(exist_ok=True)
    people = pd.read_csv(ixi / "participants.tsv", sep="\t", index_col=0)
    volumes_mm3 = pd.read_csv(ixi / "derivatives/volumes.tsv", sep="\t", index_col=0)["icv_dlmuse"]
    for name in people.index[people["split"] == "train"]:
        scan = clean_intensities(read_image(ixi / f"{name}/anat/{name}_T1w.nii.gz"))
        example = make_example(scan, volumes_mm3[name])
        np.savez(folder / name, **example)
        print(name, np.linalg.svd(example["box_to_source"][:3, :3])[1].round(2), flush=True)


if __name__ == "__main__":
    main()
