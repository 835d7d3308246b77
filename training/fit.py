"""The training loop: seeded by step, so that a resumed run equals an unbroken one."""

import time
from dataclasses import dataclass
from pathlib import Path
from typing import Protocol

import numpy as np
import torch
from unet import LayersNet, Muon, UNet

SEED = 0
BATCH = 2
CHECKPOINT_STEPS = 100
_WARM_UP_STEPS = 40
_DECAYING_SHARE = 0.6


class Task(Protocol):
    def view(self, rng: np.random.Generator, progress: float) -> tuple[torch.Tensor, ...]:
        """A network input (channel, x, y, z), and then its targets; ``progress`` is 0 to 1."""

    def losses(self, answer: torch.Tensor, *targets: torch.Tensor) -> torch.Tensor:
        """The weighted terms of a batch's loss."""


@dataclass(frozen=True)
class Schedule:
    """The rates fall to nothing at ``steps``; a run may stop before, at ``until``."""

    steps: int
    until: int
    kernel_rate: float
    other_rate: float

    def share_at(self, step: int) -> float:
        return min((step + 1) / _WARM_UP_STEPS, 1, (1 - step / self.steps) / _DECAYING_SHARE)


def native_precision() -> torch.dtype:
    """bfloat16 is about twice as fast where the CPU has it, and far slower where it is emulated."""
    return torch.bfloat16 if torch.cpu._is_avx512_bf16_supported() else torch.float32


def fit(
    network: UNet, task: Task, schedule: Schedule, checkpoint: Path, precision: torch.dtype
) -> None:
    """Train ``network`` in place, from ``checkpoint`` if there is one."""
    torch.set_flush_denormal(True)
    network.to(memory_format=torch.channels_last_3d)
    kernels = [p for p in network.parameters() if p.ndim == 5 and p[0].numel() > 100]
    others = [p for p in network.parameters() if all(p is not kernel for kernel in kernels)]
    optimisers = [Muon(kernels, precision), torch.optim.AdamW(others, 0, (0.9, 0.99))]
    stateful, first_step = [network, *optimisers], 0
    if checkpoint.exists():
        first_step, *states = torch.load(checkpoint)
        for part, state in zip(stateful, states, strict=True):
            part.load_state_dict(state)

    recent = []
    for step in range(first_step, schedule.until):
        rates = (schedule.kernel_rate, schedule.other_rate)
        for optimiser, peak in zip(optimisers, rates, strict=True):
            optimiser.param_groups[0]["lr"] = peak * schedule.share_at(step)
        rng = np.random.default_rng([SEED, step])
        views = [task.view(rng, step / schedule.steps) for _ in range(BATCH)]
        boxes, *targets = (torch.stack(column) for column in zip(*views, strict=True))
        with torch.autocast("cpu", torch.bfloat16, enabled=precision == torch.bfloat16):
            answer = network(boxes.contiguous(memory_format=torch.channels_last_3d))
        terms = task.losses(answer, *targets)
        network.zero_grad()
        terms.sum().backward()
        torch.nn.utils.clip_grad_norm_(network.parameters(), 1, error_if_nonfinite=True)
        for optimiser in optimisers:
            optimiser.step()
        recent.append(terms.detach().numpy())
        if (step + 1) % CHECKPOINT_STEPS == 0 or step + 1 == schedule.until:
            partial = checkpoint.with_suffix(".partial")
            torch.save([step + 1, *(part.state_dict() for part in stateful)], partial)
            partial.replace(checkpoint)
            print(step + 1, np.mean(recent, 0).round(3), f"{time.process_time():.0f} s", flush=True)
            recent.clear()


def load_network(checkpoint: Path) -> tuple[int, UNet]:
    """The step of a checkpoint, and its network, ready to answer."""
    step, state, *_ = torch.load(checkpoint)
    network = (LayersNet() if "stem.place.bias" in state else UNet(len(state["head.bias"]))).eval()
    network.load_state_dict(state)
    return step, network
