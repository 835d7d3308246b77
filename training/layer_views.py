"""Random views of a layered hippocampus in high-resolution scans, with the loss on them."""

from pathlib import Path

import numpy as np
import torch
from nibabel.affines import from_matvec
from scipy.spatial.transform import Rotation
from synthesis.fields import bend, blur, box_offsets_mm, move
from synthesis.layers import Host, Levels, Phantom, Source, make_phantom
from synthesis.scanner import add_bias, add_motion, add_noise, thick_slices
from synthesis.tissues import random_intensities
from torch.nn import functional
from unet import LAYER_CHANNELS, sub_voxels

from hippo_bids.anatomy.layer_box import LAYER_SHAPE, LAYER_VOXEL_MM, LAYERS, network_inputs

# A view is a part of the box: the network is told where it lies.
PATCH_SHAPE = (64, 64, 48)
SOURCE_SHARES = {"template-L": 0.25, "template-R": 0.25, "penn": 0.5}
T2W_SHARE, MOTION_SHARE, CUT_SHARE = 0.68, 0.1, 0.15
OFFSETS_MM = box_offsets_mm(LAYER_SHAPE, LAYER_VOXEL_MM)
_COARSE_OFFSETS_MM = box_offsets_mm(tuple(size // 2 for size in LAYER_SHAPE), 1.0)
_DICE_WEIGHTS = torch.tensor([0, 1, 0.3, 1, 0.15])


def random_pose(rng: np.random.Generator, offsets_mm: torch.Tensor) -> torch.Tensor:
    """Where each voxel is read from in the host; atrophy thins the cross-section."""
    atrophy = rng.uniform(0, 1) if rng.random() < 0.25 else 0.0
    size = np.exp(rng.normal(-0.02, 0.05) + rng.normal([0.01, 0, 0.07], [0.06, 0.04, 0.08]))
    size *= [1 - 0.12 * atrophy, 1, 1 - 0.22 * atrophy]
    turn = Rotation.from_rotvec(rng.normal(0, [7, 9, 6]), degrees=True).as_matrix()
    shift_mm = rng.normal(0, 2.5 if rng.random() < 0.25 else 1.2, 3)
    points_mm = move(offsets_mm, from_matvec(np.diag(1 / size) @ turn, shift_mm))
    if rng.random() < 0.15:  # incomplete inversion: the body is rounder and stands upright
        x, y, z = points_mm.unbind(-1)
        angle = rng.uniform(-0.3, 0.8) * torch.exp(-0.5 * ((x**2 + z**2) / 70 + (y + 5) ** 2 / 120))
        cos, sin = angle.cos(), angle.sin()
        points_mm = torch.stack([cos * x - sin * z, y, sin * x + cos * z], -1)
    return bend(rng, points_mm, rng.uniform(0, 1), 12)


def scan(
    rng: np.random.Generator, image: torch.Tensor, is_t2w: bool, levels: Levels
) -> torch.Tensor:
    """A slab of thick slices across the long axis, or a volume of 0.3 to 1.2 mm."""
    contrast = abs(1 - levels["grey"])
    image = add_bias(rng, image, rng.uniform(0, 0.3) * min(contrast, 0.45), 50)
    if rng.random() < MOTION_SHARE:
        image = add_motion(rng, image, rng.uniform(0.3, 1.5))
    noise_sd = contrast * rng.uniform(0.05, 0.48) * rng.uniform(0.25, 1)
    if rng.random() < (0.68 if is_t2w else 0.08):
        image = blur(image, np.array([1, 0, 1]) * rng.uniform(0.1, 0.7))
        thickness_mm = 2 if rng.random() < 0.4 else rng.uniform(1, 3)
        slopes = rng.normal(0, [0.12, 0.25])
        return thick_slices(rng, image, 1, thickness_mm / LAYER_VOXEL_MM, slopes, noise_sd)
    voxel_mm = rng.uniform(0.4, 0.9 if is_t2w else 1.2)
    sigma_voxels = np.sqrt(max(voxel_mm**2 - 0.16, 0)) * rng.uniform(0.6, 1.1, 3)
    noise = blur(add_noise(rng, torch.full_like(image, 50), 1) - 50, 0.8 * sigma_voxels)
    return (blur(image, sigma_voxels) + noise * (noise_sd / noise.std())).abs()


class LayeredHippocampi:
    def __init__(self, work_dir: Path) -> None:
        self.sources = [Source(work_dir / f"layer-sources/{name}.npz") for name in SOURCE_SHARES]
        self.hosts = [Host(path) for path in sorted(work_dir.glob("layer-hosts/*.npz"))]

    def phantom(
        self, rng: np.random.Generator, offsets_mm: torch.Tensor, levels: Levels
    ) -> Phantom:
        source = self.sources[rng.choice(len(self.sources), p=list(SOURCE_SHARES.values()))]
        host = self.hosts[rng.integers(len(self.hosts))]
        return make_phantom(rng, source, host, random_pose(rng, offsets_mm), levels)


class LayersTask(LayeredHippocampi):
    def view(self, rng: np.random.Generator, progress: float) -> tuple[torch.Tensor, ...]:
        room = (np.array(LAYER_SHAPE) - PATCH_SHAPE) // 2
        first = np.rint(rng.beta([1, 0.85, 1], [1, 0.55, 1]) * room).astype(int)
        coarse = tuple(slice(a, a + n // 2) for a, n in zip(first, PATCH_SHAPE, strict=True))
        offsets_mm = OFFSETS_MM[tuple(slice(2 * part.start, 2 * part.stop) for part in coarse)]
        is_t2w = rng.random() < T2W_SHARE
        levels = random_intensities(rng, "T2w" if is_t2w else "T1w")
        if is_t2w:  # turbo spin echo, above all at 7 T, has darker white matter and duller fluid
            levels["grey"] = rng.uniform(1.2, 2.1)
            levels["fluid"] = levels["grey"] + (levels["grey"] - 1) * 2 ** rng.uniform(-0.3, 2.3)
        phantom = self.phantom(rng, _COARSE_OFFSETS_MM[coarse], levels)
        image = scan(rng, phantom.image, is_t2w, levels)
        measured = torch.ones(PATCH_SHAPE, dtype=torch.bool)
        if rng.random() < CUT_SHARE:
            is_coronal = rng.random() < 0.6
            normal = rng.normal(0, 0.2, 3) + np.eye(3)[1 if is_coronal else rng.choice([0, 2])]
            depth_mm = offsets_mm @ torch.tensor(rng.choice([-1, 1]) * normal).float()
            measured = depth_mm < depth_mm.mean() + rng.uniform(-3 if is_coronal else 6, 14)
        box, places = network_inputs(image.numpy(), measured.numpy(), is_t2w, offsets_mm.numpy())
        box[0] = measured.numpy() * (box[0] * np.exp(rng.normal(0, 0.15)) + rng.normal(0, 0.15))
        inputs = torch.cat([sub_voxels(torch.from_numpy(box)), torch.from_numpy(places)])
        # A voxel's label is that of its centre, so its shares are sharpened.
        layers = phantom.layers.clamp(min=0).square()
        layers = sub_voxels(layers / layers.sum(0) * measured)
        return inputs, layers.movedim(0, -1), phantom.subfields.movedim(0, -1)

    @staticmethod
    def losses(answer: torch.Tensor, layers: torch.Tensor, subfields: torch.Tensor) -> torch.Tensor:
        """Cross-entropy and Dice of the layers, and cross-entropy of the subfields."""
        answer, layers = answer.movedim(1, -1).flatten(0, 3), layers.flatten(0, 3)
        layers = layers.unflatten(-1, (len(LAYERS), 8))
        # Most voxels are plainly background; a sample of them, weighted up, stands for all.
        is_plain = (layers[:, 0].sum(-1) > 7.99) & (
            answer[:, :8].mean(-1) > answer[:, 8:16].mean(-1) + 5
        )
        rows = (~is_plain | (torch.arange(len(answer)) % 11 == 0)).nonzero()[:, 0]
        weights = torch.where(is_plain[rows], 11.0, 1.0)[:, None, None]
        total = 8 * len(answer)
        answer, layers = answer[rows], layers[rows]
        log_shares = answer[:, :LAYER_CHANNELS].unflatten(-1, (len(LAYERS), 8)).log_softmax(1)
        entropy = -(log_shares * layers * weights).sum() / total
        shares = log_shares.exp() * layers.sum(1, keepdim=True)
        overlap = 2 * (shares * layers).sum((0, 2)) + 20
        dice = overlap / ((shares.square() + layers.square()).sum((0, 2)) + 20)
        pyramidal = layers[:, 1].mean(-1) + 0.3 * layers[:, 2:].sum(1).mean(-1)
        divided = functional.cross_entropy(
            answer[:, LAYER_CHANNELS:], subfields.flatten(0, 3)[rows], reduction="none"
        )
        divided = (divided * pyramidal).sum() / (pyramidal.sum() + 1)
        return torch.stack([5 * entropy, (_DICE_WEIGHTS * (1 - dice)).sum() / 2, 0.25 * divided])
