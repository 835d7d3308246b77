"""Cut a box of tissues round each hippocampus of the label maps, as if it were a left one.

SynthSeg's maps are complete. The Harvard-Oxford tracings have no cortex, so each is set into one
of SynthSeg's boxes, warped to fit its deep structures. Run prepare_heads.py first.

    python training/prepare_label_boxes.py DATA_DIR WORK_DIR
"""

import argparse
from pathlib import Path

import numpy as np
import torch
from label_maps import TISSUES, read_labels, tissue_indices
from prepare_crops import PADDED_SHAPE, signed_distance_mm, spread_labels
from synthesis.fields import along_axes, blur, box_offsets_mm, move, read, spline_matrix
from torch.nn import functional

from hippo_bids.anatomy.hippocampus_box import place_box
from hippo_bids.core.image import Image, centroid_mm, nearest_rotation

CHANNELS = (*TISSUES, "amygdala", "horn", "hippocampus")
AMYGDALA, HORN, HIPPOCAMPUS = range(len(TISSUES), len(CHANNELS))
# Each structure's numbers in FreeSurfer's table and in the Harvard-Oxford one; left comes first.
_STRUCTURES = {
    "hippocampus": ((17, 53), (20, 21)),
    "amygdala": ((18, 54), (22, 23)),
    "horn": ((5, 44, 4, 43, 136, 137, 163, 164), (18, 19, 1, 2)),
    "deep grey": ((10, 49, 12, 51), (16, 17, 11, 12)),
    "stem": ((16, 28, 60), (15, 25, 26, 27, 28)),
}
_FIT_WEIGHTS = torch.tensor([4, 1, 1, 0.5, 0.5]).reshape(-1, 1, 1, 1)
_FINE_SHAPE = tuple(2 * size for size in PADDED_SHAPE)
# Map 07's left hippocampus is mostly labelled as something else.
_LEAST_SHARE_OF_OTHER_SIDE = 0.5
_YOUNG_VOLUME_MM3 = 3800


def box_of(labels: Image, mni_to_world: np.ndarray, side: int, number: int) -> np.ndarray:
    """From millimetres about the hippocampus' centre to voxels about the map's."""
    box_to_world = place_box(mni_to_world @ np.diag([1 - 2 * side, 1, 1, 1]))
    box_to_world[:3, :3] = nearest_rotation(box_to_world)
    box_to_world[:3, 3] = centroid_mm(labels.with_data(labels.data == number))
    to_voxels = np.linalg.solve(labels.affine, box_to_world)
    to_voxels[:3, 3] -= (np.array(labels.data.shape) - 1) / 2
    return to_voxels


def read_smoothly(classes: np.ndarray, voxels: torch.Tensor, sigma: float) -> np.ndarray:
    """Classes at points counted from the centre, without the staircase of their voxels."""
    nearest = read(torch.tensor(classes)[None], voxels, "nearest")[0].to(torch.uint8)
    best, found = torch.zeros(nearest.shape), nearest.clone()
    for index in nearest.unique():
        share = blur((nearest == index).float(), sigma)
        found[share > best] = index
        best = torch.maximum(best, share)
    return found.numpy()


def structures(labels: Image, table: int, to_voxels: np.ndarray) -> torch.Tensor:
    """Soft masks of the structures that both kinds of map have."""
    voxels = move(box_offsets_mm(PADDED_SHAPE, 1.0), to_voxels)
    box = read(torch.tensor(labels.data)[None], voxels, "nearest", "zeros")[0].numpy()
    masks = np.stack([np.isin(box, numbers[table]) for numbers in _STRUCTURES.values()])
    return blur(torch.tensor(masks).float(), 1.2)


def fit_host(host: torch.Tensor, traced: torch.Tensor) -> torch.Tensor:
    """For each half-millimetre voxel of the tracing, its place in the host's box."""
    knots = torch.zeros(3, 10, 13, 10, requires_grad=True)
    linear, shift = torch.zeros(3, 3, requires_grad=True), torch.zeros(3, requires_grad=True)
    optimiser = torch.optim.Adam([knots, linear, shift], 0.3, betas=(0.8, 0.95))
    target = functional.avg_pool3d(traced, 2)

    def warp(shape: tuple[int, ...], voxel_mm: float) -> torch.Tensor:
        matrices = [spline_matrix(*sizes) for sizes in zip(knots.shape[1:], shape, strict=True)]
        points = box_offsets_mm(shape, voxel_mm) @ (torch.eye(3) + linear / 30) + shift
        return points + along_axes(knots, matrices).permute(1, 2, 3, 0)

    for iteration in range(50):
        optimiser.param_groups[0]["lr"] = 0.3 * min(1, (52 - iteration) / 25)
        mismatch = _FIT_WEIGHTS * (read(host, warp(tuple(target.shape[1:]), 2.0)) - target).square()
        roughness = sum(knots.diff(dim=axis).square().mean() for axis in (1, 2, 3))
        optimiser.zero_grad()
        (mismatch.mean() + 2e-4 * roughness).backward()
        optimiser.step()
    return warp(_FINE_SHAPE, 0.5).detach()


def set_into_host(labels: Image, to_voxels: np.ndarray, host: tuple) -> np.ndarray:
    host_classes, host_structures = host
    points_mm = fit_host(host_structures, structures(labels, 1, to_voxels))
    classes = read(torch.tensor(host_classes)[None], 2 * points_mm, "nearest")[0].byte().numpy()
    classes = spread_labels(np.where(classes == HIPPOCAMPUS, 0, classes + 1)) - 1
    own = np.zeros(labels.data.shape, np.uint8)
    for name in ("hippocampus", "amygdala", "horn"):
        own[np.isin(labels.data, _STRUCTURES[name][1])] = CHANNELS.index(name)
    traced = read_smoothly(own, move(box_offsets_mm(_FINE_SHAPE, 0.5), to_voxels), 0.8)
    is_kept = (traced == 0) | ((traced == HORN) & (classes == CHANNELS.index("choroid")))
    return np.where(is_kept, classes, traced)


def save_example(path: Path, classes: np.ndarray) -> None:
    """The share of each tissue in each millimetre voxel."""
    masks = (torch.tensor(classes == index)[None].float() for index in range(len(CHANNELS)))
    fractions = torch.cat([functional.avg_pool3d(mask, 2) for mask in masks])
    distance_mm = signed_distance_mm(fractions[HIPPOCAMPUS].numpy() >= 0.5)
    path.parent.mkdir(exist_ok=True)
    np.savez(path, eighths=(8 * fractions).byte().numpy(), distance_mm=distance_mm.astype("f2"))
    print(path.name, f"{fractions[HIPPOCAMPUS].sum():.0f} mm³", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data_dir", type=Path)
    parser.add_argument("work_dir", type=Path)
    arguments = parser.parse_args()
    hosts = []
    for path in sorted(arguments.data_dir.glob("label-maps/synthseg/*_dseg.nii.gz")):
        labels, name = read_labels(path), path.name.split("_")[0]
        pose = np.load(arguments.work_dir / f"heads/{name}.npz")["mni_to_world"]
        classes = tissue_indices(labels.data)
        classes[np.isin(labels.data, (4, 43, 5, 44))] = HORN
        for structure in ("hippocampus", "amygdala"):
            classes[np.isin(labels.data, _STRUCTURES[structure][0])] = CHANNELS.index(structure)
        volumes_mm3 = [(labels.data == number).sum() for number in _STRUCTURES["hippocampus"][0]]
        for side, number in enumerate(_STRUCTURES["hippocampus"][0]):
            if volumes_mm3[side] < _LEAST_SHARE_OF_OTHER_SIDE * max(volumes_mm3):
                continue
            to_voxels = box_of(labels, pose, side, number)
            box = read_smoothly(classes, move(box_offsets_mm(_FINE_SHAPE, 0.5), to_voxels), 0.9)
            save_example(arguments.work_dir / f"freesurfer/{name}{'LR'[side]}", box)
            if volumes_mm3[side] > _YOUNG_VOLUME_MM3:
                hosts.append((box, structures(labels, 0, to_voxels)))
    # One side of each person: the other would add little.
    for index, path in enumerate(sorted(arguments.data_dir.glob("label-maps/hoa2/*_dseg.nii.gz"))):
        labels, side = read_labels(path), index % 2
        to_voxels = box_of(labels, np.diag([0.92, 0.92, 0.92, 1]), side, 20 + side)
        box = set_into_host(labels, to_voxels, hosts[index % len(hosts)])
        save_example(arguments.work_dir / f"traced/{path.name.split('_')[0]}{'LR'[side]}", box)


if __name__ == "__main__":
    main()
