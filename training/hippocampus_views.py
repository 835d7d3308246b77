"""Random views of one hippocampus, in any contrast, with the loss on them."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch
from nibabel.affines import from_matvec
from prepare_label_boxes import CHANNELS, HIPPOCAMPUS
from scipy.spatial.transform import Rotation
from synthesis.fields import (
    along_axes,
    bend,
    blur,
    box_offsets_mm,
    move,
    read,
    smooth_field,
    spline_matrix,
    white_noise,
)
from synthesis.scanner import add_bias, add_motion, add_noise, thick_slices
from synthesis.tissues import SEQUENCES, random_intensities
from torch.nn import functional

from hippo_bids.anatomy.hippocampus_box import (
    BOX_SHAPE,
    MIDDLE,
    MOTION_CHANNEL,
    MOTION_WINDOW,
    PART_CHANNELS,
    SUBFIELD_CHANNELS,
    WHOLE_CHANNEL,
    normalise_any_contrast,
)

# Each source keeps its own protocol, and has its own output channel. The product reads only that
# of the Harvard-Oxford tracings; the others train the layers that all share.
PROTOCOL_CHANNELS = {"examples": 13, "freesurfer": 12, "traced": WHOLE_CHANNEL}
OUTPUTS = 14
# Until then the box is trimmed, which halves a step's time and loses little of the hippocampus.
WHOLE_BOXES_FROM = 0.85
# A spin-echo T1w hardly tells grey from white matter, so it joins once the rest is learned.
SPIN_ECHO_FROM, SPIN_ECHO_SHARE = 0.4, 0.1
# Of the views, before and during the last stage of training.
ATROPHY_SHARES = (0.2, 0.4)
MOTION_SHARE = 0.1
# Motion of this SD counts as harmless, and of this as ruinous.
MOTION_RANGE_MM = (0.4, 1.6)
SOURCE_SHARES = (0.36, 0.24, 0.4)
SEQUENCE_SHARES = (0.36, 0.14, 0.22, 0.22, 0.06)
# The long axis of the hippocampus rises by about this angle towards the tail of the box.
LONG_AXIS = Rotation.from_euler("x", -25, degrees=True).as_matrix()
OFFSETS_MM = box_offsets_mm(BOX_SHAPE, 1.0)
TEMPORAL_HORN, AMBIENT_CISTERN = (-0.55, 0.35, 0.75), (0.8, 0.1, 0.55)
# Tracers follow tissue to where it fades into fluid, so their outline takes in part of the edge.
TRACED_RIM_MM = -0.35
Levels = dict[str, float]


@dataclass(frozen=True)
class Painted:
    """A view before the scanner. ``fluid`` is the share of each voxel that is fluid."""

    image: torch.Tensor
    fluid: torch.Tensor
    mask: torch.Tensor
    distance_mm: torch.Tensor
    classes: torch.Tensor
    known: torch.Tensor


class RealCrop:
    """A T1w crop in its surroundings, at 0.5 mm so that sampling keeps it sharp."""

    def __init__(self, path: Path) -> None:
        with np.load(path) as arrays:
            image = torch.tensor(arrays["image"]).float()
            self.masks = torch.tensor(arrays["masks"][[0, 2, 3]])
            self.classes = torch.tensor(arrays["classes"])
        self.fine = along_axes(image, [spline_matrix(n, 2 * n - 1) for n in image.shape]).half()
        self.grey = float(image[self.masks[0] > 0.5].median())
        self.fluid = min(float(image[self.masks[2] > 0.5].quantile(0.01)), 0.45 * self.grey)

    def paint(
        self, rng: np.random.Generator, points_mm: torch.Tensor, sequence: str
    ) -> tuple[Painted, Levels]:
        """Another sequence is imitated by a curve through the intensities of its tissues."""
        mask, distance_mm, known = read(self.masks, points_mm)
        t1w = read(self.fine[None], 2 * points_mm)[0]
        t1w += (1 - known) * rng.uniform(0.01, 0.06) * white_noise(rng, t1w.shape)
        darkest_grey = self.grey - 0.2 * (self.grey - self.fluid)
        fluid = ((darkest_grey - t1w) / (darkest_grey - self.fluid)).clamp(0, 1)
        levels = random_intensities(rng, sequence)
        if sequence == "T1w" and rng.random() < 0.5:
            image, levels = t1w, levels | {"grey": self.grey, "fluid": self.fluid}
        else:
            grey, wet = levels["grey"], levels["fluid"]
            dark = grey + rng.uniform(0, 0.25) * (grey - 1)
            black = levels["bone"] if rng.random() < 0.3 else wet
            knots = [0, 0.7 * self.fluid, self.fluid, darkest_grey, self.grey, 1, 1.15, 1.6]
            curve = [black, wet, wet, dark, grey, 1, 1 + 0.3 * (1 - grey), levels["artery"]]
            image = torch.tensor(np.interp(blur(t1w, 0.4), knots, curve)).float()
        classes = read(self.classes, points_mm, "nearest").long()
        return Painted(image, fluid, mask, distance_mm, classes, known), levels


class LabelBox:
    """The tissues round a hippocampus of a label map."""

    def __init__(self, path: Path) -> None:
        with np.load(path) as arrays:
            self.eighths = torch.tensor(arrays["eighths"])
            distance_mm = torch.tensor(arrays["distance_mm"]).float()
        mask = self.eighths[HIPPOCAMPUS] / 8
        fluid = sum(self.eighths[CHANNELS.index(name)] / 8 for name in ("fluid", "horn"))
        self.masks = torch.stack([mask, distance_mm, fluid]).half()
        # No map has the alveus: it is the skin of the hippocampus, above and to the side.
        lateral, _, upward = torch.gradient(blur(distance_mm, 1.5))
        facing = (1.5 * (upward - 0.6 * lateral)).clamp(0, 1)
        self.alveus = (facing * (2 * (1 - blur(mask, 0.7))).clamp(0, 1) * mask).half()
        # Tracers stay inside the grey matter where it fades into the white matter beneath.
        white = self.eighths[CHANNELS.index("white")] / 8
        self.fringe = ((1 - facing) * (2.4 * blur(mask, 0.7)).clamp(0, 1) * white).half()

    def paint(
        self, rng: np.random.Generator, points_mm: torch.Tensor, sequence: str
    ) -> tuple[Painted, Levels]:
        levels = random_intensities(rng, sequence)
        grey, wet = levels["grey"], levels["fluid"]
        shades = levels | {
            "hippocampus": grey + rng.normal(0, 0.12) * (grey - 1),
            "amygdala": grey + rng.normal(0, 0.12) * (grey - 1),
            "horn": wet + rng.uniform(0, 0.3) * (grey - wet),
            "fluid": wet + rng.uniform(0, 0.35) * (grey - wet),
        }
        palette = torch.tensor([shades[name] / 8 for name in CHANNELS], dtype=torch.float32)
        source = torch.tensordot(palette, self.eighths.float(), 1)
        source += (self.alveus * rng.uniform(0, 1.1) - self.fringe).float() * (1 - grey)
        image = read(source[None], points_mm)[0]
        image += rng.uniform(0, 1) * (image - blur(image, 0.7))
        mask, distance_mm, fluid = read(self.masks, points_mm)
        # Layers, cysts and uneven tissue, which no label shows.
        fine, cysts = smooth_field(rng, image.shape, rng.uniform(2, 4), 2)
        image += abs(1 - grey) * rng.uniform(0, 0.22) * fine * (1 + 0.5 * mask)
        image += abs(1 - grey) * rng.uniform(0, 0.15) * smooth_field(rng, image.shape, 8)[0]
        cyst = (cysts - rng.uniform(1, 3)).clamp(0, 1) * (-0.5 - distance_mm).clamp(0, 1)
        image = torch.lerp(image, torch.tensor(wet), cyst)
        classes = torch.full((2, *image.shape), -1)
        return Painted(image, fluid, mask, distance_mm, classes, torch.ones_like(image)), levels


def random_points(
    rng: np.random.Generator, offsets_mm: torch.Tensor, atrophy: float
) -> torch.Tensor:
    """Where each voxel of the box is read from. Atrophy thins the cross-section, not the length."""
    size = np.exp(rng.normal(0, 0.06) + rng.normal(0, 0.04, 3))
    size *= [1 - 0.15 * atrophy, 1, 1 - 0.25 * atrophy]
    turn = Rotation.from_rotvec(rng.normal(0, [7, 5, 5]), degrees=True).as_matrix()
    linear = LONG_AXIS @ np.diag(1 / size) @ LONG_AXIS.T @ turn
    shift_mm = rng.normal(0, 3.5 if rng.random() < 0.2 else 1.5, 3)
    points_mm = move(offsets_mm, from_matvec(linear, shift_mm))
    # The hippocampus also changes size by itself, so that its neighbours do not tell its volume.
    nearness = torch.exp(-0.5 * (points_mm / torch.tensor([14, 26, 14])).square().sum(-1))
    points_mm = points_mm * (1 + rng.normal(0.01, 0.07) * nearness[..., None])
    return bend(rng, points_mm, rng.uniform(0, 1), 10)


def widened_fluid(
    rng: np.random.Generator,
    distance_mm: torch.Tensor,
    reach_mm: float,
    side: tuple[float, float, float],
    rim_mm: float,
) -> torch.Tensor:
    """Fluid on one ``side`` of the hippocampus, from about ``rim_mm`` outside its label."""
    normal = torch.stack(torch.gradient(blur(distance_mm, 1.5)), -1)
    direction = side + rng.normal(0, 0.2, 3)
    facing = (normal @ torch.tensor(direction / np.linalg.norm(direction)).float()).clamp(0, 1)
    width_field, rim_field = smooth_field(rng, distance_mm.shape, 13, 2)
    width_mm = reach_mm * facing * (1 + 0.4 * width_field)
    edge_mm = rim_mm + rng.uniform(-0.25, 0.25) + 0.15 * rim_field
    return (distance_mm - edge_mm + 0.5).clamp(0, 1) * (width_mm - distance_mm).clamp(0, 1)


def add_vessels(
    rng: np.random.Generator, image: torch.Tensor, painted: Painted, levels: Levels
) -> torch.Tensor:
    """Vessels, dura and choroid plexus, which lie in the fluid and light up with gadolinium."""
    room = (2 * blur(painted.fluid, 0.8)).clamp(0, 1) * (painted.distance_mm + 0.2).clamp(0, 1)
    first, second, sheet, patches = smooth_field(rng, image.shape, rng.uniform(6, 11), 4)
    tubes = (1.5 - (first.square() + second.square()).sqrt() / rng.uniform(0.1, 0.3)).clamp(0, 1)
    dura = (1 - sheet.abs() / 0.15).clamp(0, 1) * (painted.distance_mm / 3 - 1).clamp(0, 1)
    offsets_mm = box_offsets_mm(tuple(image.shape), 1.0)
    above = (offsets_mm[..., 2] + 0.45 * offsets_mm[..., 1]).div(2).clamp(0, 1)
    beside = (rng.uniform(2, 6) - painted.distance_mm).clamp(0, 1)
    plexus = (patches + rng.normal(0.3, 0.6)).clamp(0, 1) * above * beside
    for share, tissue in (
        (plexus, "choroid"),
        (dura, "dura"),
        (tubes, rng.choice(["artery", "vein"])),
    ):
        image = torch.lerp(image, torch.tensor(levels[tissue]), share * room)
    return image


def scan(rng: np.random.Generator, image: torch.Tensor, contrast: float) -> torch.Tensor:
    """Bias, resolution and noise; ``contrast`` is that of grey with white matter."""
    image = add_bias(rng, image, rng.uniform(0, 0.25) * contrast, 35)
    noise_sd = rng.uniform(0, 0.35) * rng.uniform(0.2, 1) * contrast
    kind = rng.random()
    if kind < 0.28:
        axis = rng.choice(3, p=[0.12, 0.18, 0.7])
        slopes = rng.normal([0, 0.15 * (axis == 2)], [0.07, 0.2])
        image = thick_slices(rng, image, axis, rng.uniform(1.5, 5.2), slopes, noise_sd)
    elif kind < 0.4:
        voxel_mm = rng.uniform(1.2, 2.2)
        for axis in range(3):
            image = thick_slices(rng, image, axis, voxel_mm, noise_sd=noise_sd * (axis == 2) / 2)
    else:
        image = add_noise(rng, image, noise_sd)
    return (
        blur(image, rng.uniform(0.3, 0.9) * rng.uniform(0.8, 1.2, 3))
        if rng.random() < 0.3
        else image
    )


def random_view(
    rng: np.random.Generator,
    source: RealCrop | LabelBox,
    window: tuple[slice, ...],
    progress: float,
    is_ageing: bool,
) -> tuple[torch.Tensor, ...]:
    """A network input, its soft mask, its classes and distance map, and whether it is ruined."""
    atrophy = rng.uniform(0.1, 0.9) if rng.random() < ATROPHY_SHARES[is_ageing] else 0.0
    sequence = rng.choice(SEQUENCES, p=SEQUENCE_SHARES)
    if (is_ageing or progress >= SPIN_ECHO_FROM) and rng.random() < SPIN_ECHO_SHARE:
        sequence = "spin echo"
    painted, levels = source.paint(rng, random_points(rng, OFFSETS_MM[window], atrophy), sequence)
    image = painted.image
    if atrophy:
        rim_mm = TRACED_RIM_MM if is_ageing else 0.05
        horn = widened_fluid(rng, painted.distance_mm, 8 * atrophy, TEMPORAL_HORN, rim_mm)
        if is_ageing:
            cistern = widened_fluid(rng, painted.distance_mm, 6 * atrophy, AMBIENT_CISTERN, rim_mm)
            horn = torch.maximum(horn, cistern)
        image = torch.lerp(image, torch.tensor(levels["fluid"]), horn)
        painted.fluid.add_(horn).clamp_(0, 1)
    if rng.random() < (0.3 if sequence == "T1w" else 0.8):
        image = add_vessels(rng, image, painted, levels)
    motion_mm = np.exp(rng.uniform(-0.8, 1.3)) if rng.random() < MOTION_SHARE else 0.0
    if motion_mm:
        image = add_motion(rng, image, motion_mm)
    image = scan(rng, image, max(abs(1 - levels["grey"]), 0.2))
    if rng.random() < 0.25:
        image = image ** np.exp(rng.normal(-0.1, 0.3)) if image.min() >= 0 else image
    if rng.random() < 0.15:  # skull stripping, or a cleared background
        margin_mm = rng.uniform(1, 8) + 2 * smooth_field(rng, image.shape, 20)[0]
        image = image * ((blur(painted.fluid, 0.8) < 0.6) | (painted.distance_mm < margin_mm))
    measured = (
        painted.known > 0.5 if rng.random() < 0.1 else torch.ones(image.shape, dtype=torch.bool)
    )
    has_bright_fluid = levels["fluid"] + rng.normal(0, 0.1) > 1
    box = normalise_any_contrast(image.numpy(), measured.numpy(), has_bright_fluid, MIDDLE[window])
    mask = (1.6 * painted.mask - 0.3).clamp(0, 1)
    ruined = torch.tensor(np.interp(motion_mm, MOTION_RANGE_MM, (0, 1))).float()
    return torch.from_numpy(box)[None], mask, painted.classes, painted.distance_mm, ruined


class HippocampusTask:
    """With ``is_ageing``, more views are atrophic, and their cisterns widen too."""

    def __init__(self, work_dir: Path, is_ageing: bool) -> None:
        self.is_ageing = is_ageing
        self.sources = {
            name: [
                (RealCrop if name == "examples" else LabelBox)(path)
                for path in sorted((work_dir / name).glob("*.npz"))
            ]
            for name in PROTOCOL_CHANNELS
        }

    def view(self, rng: np.random.Generator, progress: float) -> tuple[torch.Tensor, ...]:
        name = rng.choice(list(self.sources), p=SOURCE_SHARES)
        source = self.sources[name][rng.integers(len(self.sources[name]))]
        window = tuple(slice(None) for _ in BOX_SHAPE)
        if progress < WHOLE_BOXES_FROM:
            window = tuple(slice(first, first - 8) for first in rng.integers(1, 8, 3))
        view = random_view(rng, source, window, progress, self.is_ageing)
        return *view, torch.tensor(PROTOCOL_CHANNELS[name])

    @staticmethod
    def losses(
        logits: torch.Tensor,
        masks: torch.Tensor,
        classes: torch.Tensor,
        distance_mm: torch.Tensor,
        ruined: torch.Tensor,
        channels: torch.Tensor,
    ) -> torch.Tensor:
        """Of the mask (Dice plus cross-entropy), the subfields, the parts and the motion."""
        logits = logits.movedim(1, -1)
        chosen = channels.reshape(-1, 1, 1, 1, 1).expand(*masks.shape, 1)
        whole = logits.gather(-1, chosen)[..., 0]
        soft = whole.sigmoid()
        dice = 2 * (soft * masks).sum() / (soft.square() + masks.square()).sum()
        entropy = functional.binary_cross_entropy_with_logits(whole, masks)
        near = (distance_mm < 2.5) & (classes[:, 0] >= 0)
        near_logits = logits[near]
        divisions = [
            functional.cross_entropy(
                near_logits[:, outputs], classes[:, row][near], reduction="sum"
            )
            for row, outputs in enumerate((SUBFIELD_CHANNELS, PART_CHANNELS))
        ]
        motion = functional.binary_cross_entropy_with_logits(
            logits[..., MOTION_CHANNEL][:, *MOTION_WINDOW].mean((1, 2, 3)), ruined
        )
        divisions = [0.06 * total / max(near.sum(), 1) for total in divisions]
        return torch.stack([1 - dice + 4 * entropy, *divisions, 0.3 * motion])
