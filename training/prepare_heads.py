"""Turn SynthSeg's label maps into examples for the whole-head network.

python training/prepare_heads.py DATA_DIR WORK_DIR
"""

import argparse
from pathlib import Path

import numpy as np
import torch
from label_maps import (
    FIRST_EXTRACRANIAL,
    SULCAL_FLUID,
    TISSUES,
    mni_to_world,
    read_labels,
    tissue_indices,
)
from nibabel.affines import from_matvec
from scipy import ndimage
from synthesis.fields import along_axes

from hippo_bids.anatomy.head_box import HEAD_BOX_TO_MNI
from hippo_bids.core.image import Image

SOURCE_VOXEL_MM = 3.0
# With the interpolation of a view, this smooths as much as the box is smoothed at run time.
SOURCE_SIGMA_MM = 1.4
# Fluid that skull stripping removes is painted as fluid, but has a channel of its own.
CHANNELS = (*TISSUES, "outer fluid")


def shrink(volumes: np.ndarray, voxel_mm: float) -> np.ndarray:
    """Volumes (channel, x, y, z) at SOURCE_VOXEL_MM, about the same centre."""
    matrices = []
    for size in volumes.shape[1:]:
        count = int(size * voxel_mm / SOURCE_VOXEL_MM)
        old_mm = voxel_mm * (torch.arange(size) - (size - 1) / 2)
        new_mm = SOURCE_VOXEL_MM * (torch.arange(count) - (count - 1) / 2)
        weights = torch.exp(-0.5 * ((new_mm[:, None] - old_mm) / SOURCE_SIGMA_MM) ** 2)
        weights[weights < 1e-4] = 0
        matrices.append(weights / weights.sum(1, keepdim=True))
    shrunk = [along_axes(torch.tensor(volume).float(), matrices).half() for volume in volumes]
    return torch.stack(shrunk).numpy()


def box_to_source(image: Image, mni_to_image: np.ndarray) -> np.ndarray:
    """From a well-placed box to millimetres along the image's axes, about its centre."""
    voxel_mm = image.grid.voxel_size_mm
    centring = from_matvec(np.diag(voxel_mm), voxel_mm * (1 - np.array(image.data.shape)) / 2)
    return centring @ np.linalg.solve(image.affine, mni_to_image @ HEAD_BOX_TO_MNI)


def make_example(labels: Image) -> dict[str, np.ndarray]:
    inside = ndimage.binary_fill_holes((labels.data > 0) & (labels.data < FIRST_EXTRACRANIAL))
    classes = tissue_indices(labels.data)
    is_sulcal = labels.data == SULCAL_FLUID
    from_brain_mm = ndimage.distance_transform_edt(~inside | is_sulcal)
    near_brain = ndimage.binary_erosion(from_brain_mm < 4.5, iterations=3)
    classes[is_sulcal & ~near_brain] = CHANNELS.index("outer fluid")
    classes[is_sulcal & ~ndimage.binary_erosion(inside, iterations=2)] = CHANNELS.index("dura")
    under_skin = ndimage.binary_dilation(classes == CHANNELS.index("skin"), iterations=5)
    classes[under_skin & (classes == CHANNELS.index("muscle"))] = CHANNELS.index("fat")
    fractions = shrink(classes == np.arange(len(CHANNELS)).reshape(-1, 1, 1, 1), 1.0)
    white = fractions[CHANNELS.index("white")]
    fluid = fractions[CHANNELS.index("fluid")] + fractions[CHANNELS.index("outer fluid")]
    pose = mni_to_world(labels)
    return {
        "fractions": fractions,
        "targets": np.stack([shrink(inside[None], 1.0)[0], white, fluid]),
        "box_to_source": box_to_source(labels, pose),
        "mni_to_world": pose,
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data_dir", type=Path)
    parser.add_argument("work_dir", type=Path)
    arguments = parser.parse_args()
    (arguments.work_dir / "heads").mkdir(parents=True, exist_ok=True)
    for path in sorted(arguments.data_dir.glob("label-maps/synthseg/*_dseg.nii.gz")):
        example = make_example(read_labels(path))
        np.savez(arguments.work_dir / "heads" / path.name.split("_")[0], **example)
        print(path.name, np.linalg.svd(example["box_to_source"][:3, :3])[1].round(2), flush=True)


if __name__ == "__main__":
    main()
