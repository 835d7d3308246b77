"""Random views of a training example: pose, shape, ventricles, contrast, resolution, noise."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch
from scipy import ndimage
from scipy.spatial.transform import Rotation
from torch.nn import functional

from hippo_bids.anatomy.network import BOX_SHAPE, normalise_box

# The long axis of the hippocampus rises by about this angle towards the tail of the box.
LONG_AXIS = Rotation.from_euler("x", -25, degrees=True).as_matrix()
BOX_OFFSETS_MM = torch.stack(
    torch.meshgrid(*[torch.arange(n) - (n - 1) / 2 for n in BOX_SHAPE], indexing="ij"), -1
)


@dataclass(frozen=True)
class Example:
    """A crop in its surroundings; `fine_image` is at 0.5 mm, so that sampling keeps it sharp."""

    fine_image: torch.Tensor
    surround: torch.Tensor
    masks: torch.Tensor
    classes: torch.Tensor


def load_example(path: Path) -> Example:
    with np.load(path) as arrays:
        fine = arrays["image"].astype(np.float32)
        for axis, size in enumerate(fine.shape):
            spline = ndimage.zoom(np.eye(size), ((2 * size - 1) / size, 1), order=3, mode="mirror")
            fine = np.moveaxis(np.tensordot(spline.astype(np.float32), fine, (1, axis)), 0, axis)
        rest = [torch.tensor(arrays[key]) for key in ("surround", "masks", "classes")]
    return Example(torch.tensor(fine).contiguous().half(), *rest)


def smooth_field(rng: np.random.Generator, channels: int, knots: int) -> torch.Tensor:
    values = torch.tensor(rng.standard_normal((1, channels, knots, knots + 1, knots), np.float32))
    return functional.interpolate(values, BOX_SHAPE, mode="trilinear", align_corners=True)[0]


def random_grid(rng: np.random.Generator, shape: torch.Size, atrophy: float) -> torch.Tensor:
    """Where each voxel of the box is read from. Atrophy thins the cross-section, not the length."""
    size = np.exp(rng.normal(0.01, 0.05) + rng.normal(0, 0.035, 3))
    size *= [1 - 0.15 * atrophy, 1, 1 - 0.25 * atrophy]
    turn = Rotation.from_rotvec(rng.normal(0, 5, 3), degrees=True).as_matrix()
    linear = torch.tensor(LONG_AXIS @ np.diag(1 / size) @ LONG_AXIS.T @ turn).float()
    points = BOX_OFFSETS_MM @ linear.T + torch.tensor(rng.normal(0, 1.7, 3)).float()
    points += rng.uniform(0, 1.2) * smooth_field(rng, 3, 5).permute(1, 2, 3, 0)
    return (2 * points / (torch.tensor(shape) - 1)).flip(-1)[None]


def widen_ventricle(
    rng: np.random.Generator, image: torch.Tensor, distance_mm: torch.Tensor, atrophy: float
) -> torch.Tensor:
    """Paint fluid above and lateral to the hippocampus, leaving a rim for the alveus."""
    smooth = torch.tensor(ndimage.gaussian_filter(distance_mm.numpy(), 1.5))
    normal = torch.stack(torch.gradient(smooth), -1)
    direction = np.array([-0.55, 0.35, 0.75]) + rng.normal(0, 0.2, 3)
    facing = (normal @ torch.tensor(direction / np.linalg.norm(direction)).float()).clamp(0, 1)
    width_field, rim_field = smooth_field(rng, 2, 4)
    width_mm = 8 * atrophy * facing * (1 + 0.5 * width_field)
    rim_mm = (rng.uniform(0.2, 1) + 0.3 * rim_field).clamp(min=0.1)
    fluid = (distance_mm - rim_mm + 0.5).clamp(0, 1) * (width_mm - distance_mm).clamp(0, 1)
    level = rng.uniform(0.08, 0.28) + 0.025 * white_noise(rng)
    return torch.lerp(image, level, fluid)


def white_noise(rng: np.random.Generator) -> torch.Tensor:
    return torch.tensor(rng.standard_normal(BOX_SHAPE, np.float32))


def change_scanner(rng: np.random.Generator, image: torch.Tensor) -> torch.Tensor:
    """Another contrast, bias field, resolution and noise level."""
    if rng.random() < 0.7:
        knots = np.linspace(0, 2, 11)
        curve = np.r_[0, np.cumsum(np.exp(rng.normal(0, 0.25, 10)))] ** np.exp(rng.normal(0, 0.3))
        image = torch.tensor(np.interp(image.numpy(), knots, curve / curve[5])).float()
    image = image * (rng.uniform(0, 0.1) * smooth_field(rng, 1, 2)[0]).exp()
    resolution = rng.random()
    if resolution < 0.15:
        voxel_mm = rng.uniform(1, 2.3, 3) if rng.random() < 0.6 else np.full(3, 2)
        coarse = functional.interpolate(
            torch.tensor(ndimage.gaussian_filter(image.numpy(), 0.25 * voxel_mm))[None, None],
            tuple(int(n) for n in BOX_SHAPE / voxel_mm),
            mode="trilinear",
        )
        image = functional.interpolate(coarse, BOX_SHAPE, mode="trilinear")[0, 0]
    elif resolution < 0.45:
        image = torch.tensor(ndimage.gaussian_filter(image.numpy(), rng.uniform(0.3, 0.8, 3)))
    if rng.random() < 0.5:
        image = (image + rng.uniform(0, 0.07) * white_noise(rng)).abs()
    return image


def random_view(
    rng: np.random.Generator, example: Example
) -> tuple[torch.Tensor, torch.Tensor, torch.Tensor, torch.Tensor]:
    """A network input, its two soft masks, its subfield and part classes, and its distance map."""
    atrophy = rng.uniform(0.1, 1) if rng.random() < 0.25 else 0.0
    grid = random_grid(rng, example.surround.shape, atrophy)

    def read(volumes: torch.Tensor, mode: str = "bilinear") -> torch.Tensor:
        return functional.grid_sample(volumes[None].float(), grid, mode, "border", True)[0]

    mask, unfolded_mask, distance_mm, known = read(example.masks[:4])
    surroundings = rng.random()
    if surroundings < 0.04:
        # The template itself stands for very smooth scans, such as averages.
        image, mask = read(example.surround[None])[0], read(example.masks[4:])[0]
    else:
        image = read(example.fine_image[None])[0]
        image += (1 - known) * rng.uniform(0.02, 0.07) * white_noise(rng)
    if atrophy:
        image = widen_ventricle(rng, image, distance_mm, atrophy)
    image = change_scanner(rng, image)
    if rng.random() < 0.15:
        # Skull stripping zeroes the darkest fluid.
        image *= (image > rng.uniform(0.15, 0.35)) | (distance_mm < 2 + smooth_field(rng, 1, 3)[0])
    measured = known > 0.5 if surroundings > 0.8 else torch.ones(BOX_SHAPE, dtype=torch.bool)
    box = torch.tensor(normalise_box(image.numpy(), measured.numpy()))
    masks = (2 * torch.stack([mask, unfolded_mask]) - 0.5).clamp(0, 1)
    return box[None], masks, read(example.classes, "nearest").long(), distance_mm
