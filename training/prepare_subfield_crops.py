"""Have the layers network label the real 1 mm crops, from which the subfield network learns.

Run prepare_crops.py, and train and export the layers network, first.

    python training/prepare_subfield_crops.py WORK_DIR
"""

import argparse
from pathlib import Path

import numpy as np

from hippo_bids.anatomy.layer_box import LAYER_TO_BOX
from hippo_bids.anatomy.layers import FineScan, predict_layer_view
from hippo_bids.core.image import Grid, Image
from hippo_bids.imaging.masks import largest_piece

SRLM = 7


def label_crop(image: np.ndarray) -> np.ndarray:
    """HippUnfold's numbers in the layers' box. At 1 mm a cyst counts as SRLM."""
    grid = Grid.centred(image.shape, np.eye(3), np.zeros(3))
    view = predict_layer_view(FineScan(Image(image, grid.affine), is_t2w=False), LAYER_TO_BOX)
    layers = view.layers.argmax(axis=0)
    fields = 1 + view.subfields.argmax(axis=0).repeat(2, 0).repeat(2, 1).repeat(2, 2)
    labels = np.where(layers == 1, fields, np.array([0, 0, 6, SRLM, SRLM])[layers])
    return (labels * largest_piece(labels > 0)).astype(np.uint8)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("work_dir", type=Path)
    work_dir = parser.parse_args().work_dir
    (work_dir / "subfield-labels").mkdir(exist_ok=True)
    for path in sorted(work_dir.glob("examples/*.npz")):
        labels = label_crop(np.load(path)["image"].astype(np.float32))
        np.save(work_dir / "subfield-labels" / path.stem, labels)
        print(path.stem, np.bincount(labels.ravel())[1:] // 8, flush=True)


if __name__ == "__main__":
    main()
