"""Train the segmenter on the examples that prepare.py wrote. It resumes from its checkpoint.

python training/train.py WORK_DIR
"""

import argparse
import time
from pathlib import Path

import numpy as np
import torch
from augment import load_example, random_view
from torch.nn import functional
from unet import Muon, UNet

BATCH = 2
SEED = 0
CHECKPOINT_STEPS = 100
# Batches of two give noisy statistics, so training ends with the fixed ones that inference uses.
FROZEN_NORM_FROM = 0.7


def loss_terms(
    logits: torch.Tensor, masks: torch.Tensor, classes: torch.Tensor, distance_mm: torch.Tensor
) -> torch.Tensor:
    """Losses of the two masks (Dice plus cross-entropy), the subfields and the parts."""
    mask_logits = logits[:, :2].float().contiguous()
    soft = mask_logits.sigmoid()
    axes = (0, 2, 3, 4)
    dice = 2 * (soft * masks).sum(axes) / (soft.square() + masks.square()).sum(axes)
    entropy = functional.binary_cross_entropy_with_logits(mask_logits, masks, reduction="none")
    near = distance_mm < 2
    near_logits = logits.permute(0, 2, 3, 4, 1)[near].float()
    subfields = functional.cross_entropy(near_logits[:, 2:9], classes[:, 0][near])
    parts = functional.cross_entropy(near_logits[:, 9:], classes[:, 1][near])
    return torch.stack([*(1 - dice + 4 * entropy.mean(axes)), subfields, parts])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("work_dir", type=Path)
    parser.add_argument("--steps", type=int, default=7000)
    arguments = parser.parse_args()
    torch.manual_seed(SEED)
    torch.set_flush_denormal(True)
    examples = [load_example(p) for p in sorted((arguments.work_dir / "examples").glob("*.npz"))]
    network = UNet().to(memory_format=torch.channels_last_3d)
    kernels = [p for p in network.parameters() if p.ndim == 5 and p[0].numel() > 100]
    others = [p for p in network.parameters() if all(p is not kernel for kernel in kernels)]
    optimisers = [Muon(kernels, 0), torch.optim.AdamW(others, 0, (0.9, 0.99))]
    stateful = [network, *optimisers]
    checkpoint, first_step = arguments.work_dir / "checkpoint.pt", 0
    if checkpoint.exists():
        first_step, *states = torch.load(checkpoint)
        for part, state in zip(stateful, states, strict=True):
            part.load_state_dict(state)

    recent = []
    for step in range(first_step, arguments.steps):
        progress = step / arguments.steps
        network.train(progress < FROZEN_NORM_FROM)
        rate = min((step + 1) / 30, 1 - progress)
        for optimiser, peak in zip(optimisers, (0.008, 0.006), strict=True):
            optimiser.param_groups[0]["lr"] = peak * rate
        rng = np.random.default_rng([SEED, step])
        views = [random_view(rng, examples[i]) for i in rng.choice(len(examples), BATCH, False)]
        boxes, *targets = (torch.stack(column) for column in zip(*views, strict=True))
        with torch.autocast("cpu", torch.bfloat16):
            logits = network(boxes.contiguous(memory_format=torch.channels_last_3d))
        terms = loss_terms(logits, *targets)
        network.zero_grad()
        (terms @ torch.tensor([1, 0.2, 0.1, 0.1])).backward()
        torch.nn.utils.clip_grad_norm_(network.parameters(), 1)
        for optimiser in optimisers:
            optimiser.step()
        recent.append(terms.detach().numpy())
        if (step + 1) % CHECKPOINT_STEPS == 0:
            partial = checkpoint.with_suffix(".partial")
            torch.save([step + 1, *(part.state_dict() for part in stateful)], partial)
            partial.replace(checkpoint)
            print(step + 1, np.mean(recent, 0).round(3), f"{time.process_time():.0f} s", flush=True)
            recent.clear()


if __name__ == "__main__":
    main()
