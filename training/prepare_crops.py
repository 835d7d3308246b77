"""Turn the Decathlon crops into training examples.

The MNI template is registered to each crop. That one warp carries the template's subfields onto
the crop, and supplies surrounding anatomy, so that the network never learns that a hippocampus
ends five voxels from the edge of its image.

    python training/prepare_crops.py DATA_DIR WORK_DIR
"""

import argparse
import json
from dataclasses import dataclass
from pathlib import Path

import nibabel as nib
import numpy as np
import torch
from nilearn.datasets import load_mni152_template
from scipy import ndimage
from scipy.spatial.transform import Rotation
from torch.nn import functional

PADDED_SHAPE = (56, 72, 56)
TEMPLATE_CORNER_MM = np.array([-76, -79, -64])
TEMPLATE_SHAPE = (100, 110, 100)
LEFT_CENTRE_MM = (-26.0, -23.0, -14.0)
TAIL_START_Y_MM = -33.0
CONSENSUS_CROPS = 24


@dataclass(frozen=True)
class Crop:
    """A crop, and where it lies in a padded volume that is centred on its hippocampus."""

    name: str
    image: np.ndarray
    labels: np.ndarray

    @property
    def window(self) -> tuple[slice, ...]:
        centre = np.argwhere(self.labels > 0).mean(0)
        start = np.rint((np.array(PADDED_SHAPE) - 1) / 2 - centre).astype(int)
        return tuple(slice(a, a + n) for a, n in zip(start, self.image.shape, strict=True))

    def pad(self, values: np.ndarray) -> np.ndarray:
        padded = np.zeros(PADDED_SHAPE, values.dtype)
        padded[self.window] = values
        return padded


def training_images(data_dir: Path) -> list[Path]:
    held_out = Path(__file__).with_name("held_out.txt").read_text().split()
    paths = sorted((data_dir / "decathlon/images").glob("*.nii.gz"))
    return [path for path in paths if path.name.split(".")[0] not in held_out]


def load_crop(path: Path) -> Crop:
    image = nib.load(path).get_fdata(dtype=np.float32)
    labels = nib.load(path.parents[1] / "labels" / path.name).get_fdata().astype(np.uint8)
    return Crop(path.name, np.minimum(image / np.percentile(image, 90), 2), labels)


def cut_template_box(image: nib.Nifti1Image) -> np.ndarray:
    start = np.rint(TEMPLATE_CORNER_MM - image.affine[:3, 3]).astype(int)
    window = tuple(slice(a, a + n) for a, n in zip(start, TEMPLATE_SHAPE, strict=True))
    return image.get_fdata(dtype=np.float32)[window]


def sample(volumes: torch.Tensor, points_mm: torch.Tensor, mode: str = "bilinear") -> torch.Tensor:
    """Template volumes (channel, x, y, z) at MNI points (x, y, z, 3)."""
    unit = (points_mm - torch.tensor(TEMPLATE_CORNER_MM)) / (torch.tensor(TEMPLATE_SHAPE) - 1)
    grid = (2 * unit - 1).flip(-1)[None]
    return functional.grid_sample(volumes[None], grid, mode, "border", align_corners=True)[0]


def patch_correlation(first: torch.Tensor, second: torch.Tensor, size: int) -> torch.Tensor:
    moments = torch.stack([first, second, first * first, second * second, first * second])
    a, b, aa, bb, ab = functional.avg_pool3d(moments, size, ceil_mode=True)
    return ((ab - a * b) / ((aa - a * a + 1e-4) * (bb - b * b + 1e-4)).sqrt()).mean()


def register(crop: Crop, template: torch.Tensor, mask_weight: float) -> tuple[torch.Tensor, float]:
    """The MNI point of each padded voxel, and the match. `template` holds an image and a mask."""
    axes = [torch.arange(n) - (n - 1) / 2 for n in PADDED_SHAPE]
    offsets_mm = torch.stack(torch.meshgrid(*axes, indexing="ij"), -1)
    image = torch.tensor(ndimage.gaussian_filter(crop.image, 0.7))
    mask = torch.tensor(ndimage.gaussian_filter((crop.labels > 0).astype(np.float32), 0.7))
    start = torch.tensor(1.05 * Rotation.from_euler("x", -10, degrees=True).as_matrix()).float()
    linear = torch.zeros(3, 3, requires_grad=True)
    shift = torch.zeros(3, requires_grad=True)
    knots = torch.zeros(1, 3, 12, 15, 12, requires_grad=True)
    optimiser = torch.optim.Adam([linear, shift, knots], 0.3, betas=(0.8, 0.95))

    def warp(step: int, elastic: bool) -> torch.Tensor:
        offsets = offsets_mm[::step, ::step, ::step]
        points = offsets @ (start + linear / 20).T + shift + torch.tensor(LEFT_CENTRE_MM)
        if not elastic:
            return points
        field = functional.interpolate(
            knots, offsets.shape[:3], mode="trilinear", align_corners=True
        )
        return points + field[0].permute(1, 2, 3, 0)

    # Every second voxel is enough for knots 5 mm apart.
    inside = tuple(slice((s.start + 1) // 2, (s.stop + 1) // 2) for s in crop.window)
    thinned = tuple(slice(s.start % 2, None, 2) for s in crop.window)
    for iteration in range(100):
        optimiser.param_groups[0]["lr"] = 0.3 * min(1, (105 - iteration) / 40)
        moved = sample(template, warp(2, iteration >= 30)[inside])
        match = patch_correlation(moved[0], image[thinned], 5)
        roughness = sum(knots.diff(dim=axis).square().mean() for axis in (2, 3, 4))
        mismatch = (moved[1] - mask[thinned]).square().mean()
        optimiser.zero_grad()
        (0.12 * roughness + mask_weight * mismatch - match).backward()
        optimiser.step()
    return warp(1, True).detach(), match.item()


def face_left(crop: Crop, template: torch.Tensor) -> Crop:
    """Side is not recorded: mirror the crop if it fits the left hippocampus better that way."""
    _, match = register(crop, template, 0)
    mirrored = Crop(crop.name, crop.image[::-1].copy(), crop.labels[::-1].copy())
    if match < 0.7 and register(mirrored, template, 0)[1] > match:
        print(crop.name, "mirrored")
        return mirrored
    return crop


def consensus_mask(crops: list[Crop], template: torch.Tensor) -> np.ndarray:
    """The Decathlon protocol on the template: labels carried there by intensity alone."""
    votes, visits = np.zeros((2, *TEMPLATE_SHAPE))
    for crop in crops:
        points, match = register(crop, template, 0)
        print(crop.name, f"match {match:.2f}", flush=True)
        voxels = np.rint(points[crop.window].numpy() - TEMPLATE_CORNER_MM).astype(int)
        index = tuple(np.moveaxis(voxels, -1, 0))
        np.add.at(votes, index, crop.labels > 0)
        np.add.at(visits, index, 1)
    return ndimage.gaussian_filter(votes, 0.5) / (ndimage.gaussian_filter(visits, 0.5) + 1e-3)


def spread_labels(labels: np.ndarray) -> np.ndarray:
    """Give every voxel the nearest label."""
    nearest = ndimage.distance_transform_edt(
        labels == 0, return_distances=False, return_indices=True
    )
    return labels[tuple(nearest)]


def signed_distance_mm(mask: np.ndarray) -> np.ndarray:
    """From the surface of a mask of 1 mm voxels; negative inside."""
    outside, inside = (ndimage.distance_transform_edt(side) - 0.5 for side in (~mask, mask))
    return np.where(mask, -inside, outside)


def make_example(
    crop: Crop, points: torch.Tensor, template: torch.Tensor, subfields: np.ndarray
) -> dict[str, np.ndarray]:
    surround, template_mask, unfolded_mask = sample(template, points).numpy()
    quantiles = np.linspace(0, 100, 21)
    surround = np.interp(
        surround,
        np.percentile(surround[crop.window], quantiles),
        np.percentile(crop.image, quantiles),
    )
    labels = crop.pad(crop.labels)
    parts = spread_labels(labels) - 1
    parts[(parts == 1) & (points[..., 1].numpy() < TAIL_START_Y_MM)] = 2
    distance_mm = signed_distance_mm(labels > 0)
    carried = sample(torch.tensor(subfields)[None].float(), points, "nearest")[0].numpy()
    known = crop.pad(np.ones(crop.image.shape, bool))
    masks = [labels > 0, unfolded_mask, distance_mm, known, template_mask]
    return {
        "image": np.where(known, crop.pad(crop.image), surround).astype(np.float16),
        "surround": surround.astype(np.float16),
        "masks": np.stack(masks).astype(np.float16),
        "classes": np.stack([carried - 1, parts]).astype(np.uint8),
    }


def fit_affine(points: torch.Tensor, crop: Crop) -> np.ndarray:
    """The 3 x 4 matrix from millimetres about the padded volume's centre to MNI."""
    voxels = np.argwhere(crop.pad(np.ones(crop.image.shape, bool)))[::37]
    design = np.c_[voxels - (np.array(PADDED_SHAPE) - 1) / 2, np.ones(len(voxels))]
    return np.linalg.lstsq(design, points.numpy()[tuple(voxels.T)])[0].T


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data_dir", type=Path)
    parser.add_argument("work_dir", type=Path)
    arguments = parser.parse_args()
    (arguments.work_dir / "examples").mkdir(parents=True, exist_ok=True)
    name = "tpl-MNI152NLin2009aSym_hemi-L_space-T1w_desc-subfields_dseg.nii.gz"
    subfields = cut_template_box(nib.load(arguments.data_dir / "mni-subfields" / name))
    image = cut_template_box(load_mni152_template(resolution=1))
    template = torch.tensor(np.stack([image, np.zeros_like(image), subfields > 0]))
    crops = [load_crop(path) for path in training_images(arguments.data_dir)]
    chosen = [face_left(crop, template[:2]) for crop in crops[:: len(crops) // CONSENSUS_CROPS]]
    template[1] = torch.tensor(consensus_mask(chosen, template[:2]))
    subfields = spread_labels(np.where(subfields == 8, 0, subfields))
    affines = []
    for crop in crops:
        points, match = register(crop, template[:2], 15)
        if match < 0.6:
            crop = face_left(crop, template[:2])
            points, match = register(crop, template[:2], 15)
        print(crop.name, f"match {match:.2f}", flush=True)
        example = make_example(crop, points, template, subfields)
        np.savez(arguments.work_dir / "examples" / crop.name.split(".")[0], **example)
        affines.append(fit_affine(points, crop))
    mean_pose = np.mean(affines, 0).round(3).tolist()
    (arguments.work_dir / "mean_pose.json").write_text(json.dumps(mean_pose))


if __name__ == "__main__":
    main()
