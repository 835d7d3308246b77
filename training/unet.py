"""The network, and the optimiser that trains it."""

from collections.abc import Iterable
from itertools import pairwise

import torch
from torch import nn

WIDTHS = (16, 32, 64, 80)
# Logits: the Decathlon mask, HippUnfold's mask, 7 subfields, 3 parts.
OUTPUTS = 12


def convolution(inputs: int, outputs: int, stride: int = 1) -> nn.Sequential:
    return nn.Sequential(
        nn.Conv3d(inputs, outputs, 3, stride, 1, bias=False),
        nn.BatchNorm3d(outputs, momentum=0.02),
        nn.ReLU(inplace=True),
    )


class Residual(nn.Module):
    def __init__(self, width: int) -> None:
        super().__init__()
        self.branch = convolution(width, width)

    def forward(self, features: torch.Tensor) -> torch.Tensor:
        return features + self.branch(features)


class UNet(nn.Module):
    """A four-level U-Net with additive skips and most of its depth below full resolution."""

    def __init__(self) -> None:
        super().__init__()
        steps = list(pairwise(WIDTHS))
        self.stem = convolution(1, WIDTHS[0])
        self.down = nn.ModuleList(
            nn.Sequential(convolution(fine, coarse, 2), Residual(coarse), Residual(coarse))
            for fine, coarse in steps
        )
        self.narrow = nn.ModuleList(nn.Conv3d(coarse, fine, 1) for fine, coarse in steps[::-1])
        self.up = nn.ModuleList(
            nn.Sequential(convolution(fine, fine), *([Residual(fine)] if fine > WIDTHS[0] else []))
            for fine, _ in steps[::-1]
        )
        self.head = nn.Conv3d(WIDTHS[0], OUTPUTS, 1)
        nn.init.constant_(self.head.bias, -2)

    def forward(self, box: torch.Tensor) -> torch.Tensor:
        features = self.stem(box)
        skips = []
        for down in self.down:
            skips.append(features)
            features = down(features)
        for narrow, up in zip(self.narrow, self.up, strict=True):
            features = up(nn.functional.interpolate(narrow(features), scale_factor=2) + skips.pop())
        return self.head(features)


class Muon(torch.optim.Optimizer):
    """Momentum with orthogonalised updates (Jordan et al. 2024); torch's takes only 2D weights."""

    def __init__(self, kernels: Iterable[nn.Parameter], lr: float) -> None:
        super().__init__(kernels, {"lr": lr})

    @torch.no_grad()
    def step(self) -> None:  # type: ignore[override]
        (group,) = self.param_groups
        for kernel in group["params"]:
            momentum = self.state[kernel].setdefault("momentum", torch.zeros_like(kernel))
            momentum.lerp_(kernel.grad, 0.07)
            update = kernel.grad.lerp(momentum, 0.93).flatten(1).bfloat16()
            update /= update.norm() + 1e-12
            for _ in range(5):
                gram = update @ update.T
                update = 3.4445 * update + (2.0315 * gram @ gram - 4.775 * gram) @ update
            kernel.mul_(1 - 0.05 * group["lr"])
            kernel.sub_(update.reshape(kernel.shape), alpha=group["lr"])
