"""Random views of a whole head, and of things that hold no brain, with the loss on them."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch
from nibabel.affines import from_matvec
from prepare_heads import CHANNELS, SOURCE_VOXEL_MM
from scipy.spatial.transform import Rotation
from synthesis.fields import bend, blur, box_offsets_mm, move, read, smooth_field
from synthesis.scanner import add_bias, add_noise, thick_slices
from synthesis.tissues import SEQUENCES, random_intensities
from torch.nn import functional

from hippo_bids.anatomy.head_box import (
    COORDINATE_CHANNELS,
    COORDINATE_UNIT_MM,
    HEAD_SHAPE,
    HEAD_VOXEL_MM,
    normalise_head,
)

SEQUENCE_SHARES = (0.3, 0.12, 0.23, 0.2, 0.15)
REAL_SHARE = 0.4
BRAINLESS_SHARE = 0.05
# A real T1w is stored as its share of each of these intensities, inside the skull and outside it,
# so that painting it with other values changes its contrast. White matter is at 1.
REAL_KNOTS = np.array([0, 0.1, 0.25, 0.45, 0.65, 1.0, 1.4, 2.5])
OFFSETS_MM = box_offsets_mm(HEAD_SHAPE, HEAD_VOXEL_MM)
_KEPT_BY_STRIPPING = ("white", "grey", "deep grey", "fluid", "choroid", "lesion")


@dataclass(frozen=True)
class Head:
    """``targets`` are the intracranial space, white matter and fluid."""

    fractions: torch.Tensor
    targets: torch.Tensor
    box_to_source: np.ndarray


def load_heads(folder: Path) -> list[Head]:
    heads = []
    for path in sorted(folder.glob("*.npz")):
        with np.load(path) as arrays:
            volumes = [torch.tensor(arrays[key]).float() for key in ("fractions", "targets")]
            heads.append(Head(*volumes, arrays["box_to_source"]))
    return heads


def label_map_palette(rng: np.random.Generator, sequence: str, is_stripped: bool) -> np.ndarray:
    levels = random_intensities(rng, sequence)
    levels["outer fluid"] = levels["fluid"]
    levels["dura"] += rng.uniform(0, 0.8) * (levels["fluid"] - levels["dura"])
    if is_stripped:
        kept = _KEPT_BY_STRIPPING + ("outer fluid", "dura", "vein")[: rng.integers(4)]
        levels = {name: level * (name in kept) for name, level in levels.items()}
    elif sequence == "T1w" and rng.random() < 0.12:  # the grey background of an MP2RAGE
        levels |= {"air": rng.uniform(0.4, 0.7), "bone": rng.uniform(0.3, 0.7)}
    return np.array([levels[name] for name in CHANNELS])


def real_palette(rng: np.random.Generator, sequence: str, is_stripped: bool) -> np.ndarray:
    inside = outside = REAL_KNOTS
    if sequence != "T1w":
        level = random_intensities(rng, sequence)
        fluid, grey = level["fluid"], level["grey"]
        inside = np.array([level["bone"], level["dura"], fluid, (fluid + grey) / 2, grey, 1, 1, 1])
        outside = np.interp(
            REAL_KNOTS, [0, 0.15, 0.5, 1.4], [0, level["bone"], level["muscle"], level["fat"]]
        )
    elif rng.random() < 0.6:
        inside = REAL_KNOTS ** np.exp(rng.normal(0, 0.3))
        outside = inside * np.exp(rng.normal(0, 0.3)) ** REAL_KNOTS.clip(0, 1.4)
        if rng.random() < 0.12:
            outside = np.r_[rng.uniform(0.4, 0.7), rng.uniform(0.3, 0.6), outside[2:].clip(0, 1.2)]
    palette = np.array([inside, outside * (not is_stripped)])
    if rng.random() < 0.25:  # a cleared background
        palette[:, : rng.integers(2, 4)] = 0
    return palette.ravel()


def random_pose(rng: np.random.Generator) -> np.ndarray:
    """From this box to a well-placed one: a first guess, or one that is nearly right."""
    spread = rng.uniform(0.6, 1.2) if rng.random() < 0.45 else 0.25
    turn = Rotation.from_rotvec(rng.normal(0, spread * np.array([22, 14, 14])), degrees=True)
    size = np.exp(rng.normal(0, 0.03 + 0.08 * spread) + rng.normal(0, 0.035 + 0.02 * spread, 3))
    return from_matvec(np.diag(size) @ turn.as_matrix(), rng.normal(0, 16 * spread, 3))


def field_of_view(rng: np.random.Generator, places_mm: torch.Tensor) -> torch.Tensor:
    """A soft mask of what was scanned: all, all but the neck or the crown, or a slab."""
    scanned = torch.ones(HEAD_SHAPE)
    kind = rng.random()
    if kind < 0.45:
        normal = np.array([0, 0, 1.0]) + rng.normal(0, [0.06, 0.2, 0])
        low_mm, high_mm = rng.uniform(-95, -50), rng.uniform(50, 130)
        if kind < 0.1:
            normal = np.eye(3)[rng.choice(3, p=[0.15, 0.35, 0.5])] + rng.normal(0, 0.2, 3)
            low_mm, high_mm = rng.uniform(-80, -15), rng.uniform(0, 70)
        height_mm = places_mm @ torch.tensor(normal / np.linalg.norm(normal)).float()
        depth_mm = torch.minimum(height_mm - low_mm, high_mm - height_mm)
        scanned = (depth_mm / HEAD_VOXEL_MM + 0.5).clamp(0, 1)
    return scanned


def brainless(rng: np.random.Generator) -> torch.Tensor:
    """A phantom, a limb or noise: nested ellipsoids with a random texture."""
    radii_mm = torch.tensor(rng.uniform(55, 95, 3) * rng.choice([1, 3], 3, p=[0.85, 0.15])).float()
    points_mm = bend(rng, move(OFFSETS_MM, random_pose(rng)), rng.uniform(0, 5), 14)
    radius = (points_mm / radii_mm).norm(dim=-1)
    image = torch.zeros(HEAD_SHAPE)
    for edge in np.r_[1, np.sort(rng.uniform(0.5, 1, rng.integers(4)))[::-1]]:
        image = torch.lerp(
            image, torch.tensor(rng.uniform(0.1, 1.5)), (20 * (edge - radius)).clamp(0, 1)
        )
    texture = smooth_field(rng, HEAD_SHAPE, rng.uniform(1, 6))[0]
    texture = texture.sign() if rng.random() < 0.3 else texture
    return blur(image * (1 + rng.uniform(0, 0.4) * texture).abs(), 0.4)


def random_view(rng: np.random.Generator, head: Head, is_real: bool) -> tuple[torch.Tensor, ...]:
    """The network's input, its three soft masks, and each voxel's place in a well-placed box."""
    places_mm = move(OFFSETS_MM, random_pose(rng))
    if rng.random() < BRAINLESS_SHARE:
        image, targets = brainless(rng), torch.zeros(3, *HEAD_SHAPE)
    else:
        sequence = (
            "T1w" if is_real and rng.random() < 0.5 else rng.choice(SEQUENCES, p=SEQUENCE_SHARES)
        )
        is_stripped = rng.random() < 0.22
        palette = (real_palette if is_real else label_map_palette)(rng, sequence, is_stripped)
        painted = torch.tensordot(torch.tensor(palette).float(), head.fractions, 1)
        mirror = np.diag([rng.choice([-1, 1]), 1, 1, 1])
        bent_mm = bend(rng, places_mm, rng.uniform(0, 2.5), 8)
        voxels = move(bent_mm, head.box_to_source @ mirror) / SOURCE_VOXEL_MM
        volumes = read(torch.cat([painted[None], head.targets]), voxels, edge="zeros")
        image, targets = volumes[0], volumes[1:]
        outside = 1 - targets[0]
        texture = smooth_field(rng, HEAD_SHAPE, rng.uniform(1.5, 4))[0]
        image = (
            image * (texture * (0.04 + outside * (0.1 if is_real else 0.35)) * rng.random()).exp()
        )
        if rng.random() < 0.25:
            _, y_mm, z_mm = places_mm.unbind(-1)
            face = rng.uniform(0.4, 1.2) * (y_mm - 70) - z_mm > rng.uniform(5, 35)
            image = image * (1 - face * outside)
    image = add_bias(rng, image, rng.uniform(0, 0.3), rng.uniform(14, 40))
    if rng.random() < 0.3:
        image = image.clamp(min=0) ** np.exp(rng.normal(-0.15, 0.3))
    if rng.random() < 0.15:
        image = thick_slices(rng, image, rng.choice(3, p=[0.2, 0.2, 0.6]), rng.uniform(1, 1.6))
    elif rng.random() < 0.3:
        image = blur(image, rng.uniform(0.25, 0.55, 3))
    if rng.random() < 0.6:
        image = add_noise(rng, image + rng.uniform(0, 0.12) * rng.random(), rng.uniform(0, 0.03))
    scanned = field_of_view(rng, places_mm)
    box = torch.from_numpy(normalise_head((image * scanned).numpy()))
    return (
        box[None],
        targets.clamp(0, 1),
        places_mm.permute(3, 0, 1, 2) / COORDINATE_UNIT_MM,
        scanned,
    )


class HeadTask:
    """Label maps from the start, and real heads once prepare_real_heads.py has labelled them."""

    def __init__(self, work_dir: Path) -> None:
        self.label_maps = load_heads(work_dir / "heads")
        self.real = load_heads(work_dir / "real-heads")

    def view(self, rng: np.random.Generator, progress: float) -> tuple[torch.Tensor, ...]:
        is_real = rng.random() < REAL_SHARE and bool(self.real)
        heads = self.real if is_real else self.label_maps
        return random_view(rng, heads[rng.integers(len(heads))], is_real)

    @staticmethod
    def losses(
        answer: torch.Tensor, targets: torch.Tensor, places: torch.Tensor, scanned: torch.Tensor
    ) -> torch.Tensor:
        """Of the intracranial space, the two tissues and the coordinates, each with its weight."""
        answer = answer.float().contiguous()
        entropy = functional.binary_cross_entropy_with_logits(
            answer[:, :3], targets, reduction="none"
        )
        seen = targets[:, 0] * scanned
        error = functional.smooth_l1_loss(
            answer[:, COORDINATE_CHANNELS], places, reduction="none", beta=0.05
        )
        return torch.stack(
            [
                6 * (entropy[:, 0] * (0.3 + 0.7 * scanned)).mean(),
                1.5 * (entropy[:, 1:].sum(1) * seen).mean(),
                6 * (error.mean(1) * seen).mean(),
            ]
        )
