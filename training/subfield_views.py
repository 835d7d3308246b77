"""Views of the real 1 mm crops, in any contrast, with the layers network's labels of them."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import torch
from hippocampus_views import Levels, Painted, RealCrop, random_view
from synthesis.fields import move, read
from torch.nn import functional

from hippo_bids.anatomy.layer_box import LAYER_TO_BOX, LAYER_VOXEL_MM


class LabelledCrop(RealCrop):
    def __init__(self, work_dir: Path, name: str) -> None:
        super().__init__(work_dir / f"examples/{name}.npz")
        self.labels = torch.tensor(np.load(work_dir / f"subfield-labels/{name}.npy"))[None]

    def paint(
        self, rng: np.random.Generator, points_mm: torch.Tensor, sequence: str
    ) -> tuple[Painted, Levels]:
        painted, levels = super().paint(rng, points_mm, sequence)
        voxels = move(points_mm, np.linalg.inv(LAYER_TO_BOX)) / LAYER_VOXEL_MM
        labels = read(self.labels, voxels, "nearest", "zeros")[0].long()
        return replace(painted, classes=labels), levels


class SubfieldTask:
    def __init__(self, work_dir: Path) -> None:
        paths = sorted(work_dir.glob("subfield-labels/*.npy"))
        self.crops = [LabelledCrop(work_dir, path.stem) for path in paths]

    def view(self, rng: np.random.Generator, progress: float) -> tuple[torch.Tensor, ...]:
        crop = self.crops[rng.integers(len(self.crops))]
        window = tuple(slice(None) for _ in range(3))
        box, _, labels, *_ = random_view(rng, crop, window, 1.0, is_ageing=False)
        return box, labels

    @staticmethod
    def losses(logits: torch.Tensor, labels: torch.Tensor) -> torch.Tensor:
        """Cross-entropy alone, so that the probabilities sum to unbiased volumes."""
        flat = logits.movedim(1, -1).flatten(0, 3)
        return 15 * functional.cross_entropy(flat, labels.flatten())[None]
