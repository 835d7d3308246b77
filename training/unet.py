"""The network, and the optimiser that trains it."""

from collections.abc import Iterable
from itertools import pairwise

import torch
from torch import nn

WIDTHS = (16, 32, 64, 80)


def convolution(inputs: int, outputs: int, stride: int = 1, gain: float = 1.0) -> nn.Sequential:
    layer = nn.Conv3d(inputs, outputs, 3, stride, 1)
    nn.init.normal_(layer.weight, std=gain * (2 / (27 * inputs)) ** 0.5)
    nn.init.zeros_(layer.bias)
    return nn.Sequential(layer, nn.ReLU(inplace=True))


class Residual(nn.Module):
    def __init__(self, width: int) -> None:
        super().__init__()
        self.branch = convolution(width, width, gain=0.5)

    def forward(self, features: torch.Tensor) -> torch.Tensor:
        return features + self.branch(features)


class UNet(nn.Module):
    """A four-level U-Net with additive skips and most of its depth below full resolution.

    It has no batch normalisation, whose statistics mean little in two images of random contrast.
    """

    def __init__(self, outputs: int, inputs: int = 1) -> None:
        super().__init__()
        steps = list(pairwise(WIDTHS))
        self.stem = convolution(inputs, WIDTHS[0])
        self.down = nn.ModuleList(
            nn.Sequential(convolution(fine, coarse, 2), Residual(coarse), Residual(coarse))
            for fine, coarse in steps
        )
        self.narrow = nn.ModuleList(nn.Conv3d(coarse, fine, 1) for fine, coarse in steps[::-1])
        self.up = nn.ModuleList(
            nn.Sequential(convolution(fine, fine), *([Residual(fine)] if fine > WIDTHS[0] else []))
            for fine, _ in steps[::-1]
        )
        self.head = nn.Conv3d(WIDTHS[0], outputs, 1)

    def forward(self, box: torch.Tensor) -> torch.Tensor:
        features = self.stem(box)
        skips = []
        for down in self.down:
            skips.append(features)
            features = down(features)
        for narrow, up in zip(self.narrow, self.up, strict=True):
            features = up(nn.functional.interpolate(narrow(features), scale_factor=2) + skips.pop())
        if not self.training:
            return self.head(features)
        # The same sum; as a convolution it would turn the gradients' memory order, and be slow.
        with torch.autocast("cpu", enabled=False):
            last, weight = features.movedim(1, -1).float(), self.head.weight.flatten(1)
            return nn.functional.linear(last, weight, self.head.bias).movedim(-1, 1)


class Muon(torch.optim.Optimizer):
    """Momentum with orthogonalised updates (Jordan et al. 2024); torch's takes only 2D weights.

    Each filter's step is in proportion to its first norm, so that weights of any scale can be
    trained further.
    """

    def __init__(self, kernels: Iterable[nn.Parameter], precision: torch.dtype) -> None:
        super().__init__(kernels, {"lr": 0})
        self.precision = precision

    @torch.no_grad()
    def step(self) -> None:  # type: ignore[override]
        (group,) = self.param_groups
        for kernel in group["params"]:
            state = self.state[kernel]
            if not state:
                state["momentum"] = torch.zeros_like(kernel)
                state["norms"] = kernel.flatten(1).norm(dim=1, keepdim=True)
            momentum = state["momentum"].lerp_(kernel.grad, 0.07)
            update = kernel.grad.lerp(momentum, 0.93).flatten(1) * state["norms"]
            update = (update / (update.norm() + 1e-12)).to(self.precision)
            for _ in range(5):
                gram = update @ update.T
                update = 3.4445 * update + (2.0315 * gram @ gram - 4.775 * gram) @ update
            kernel.mul_(1 - 0.05 * group["lr"])
            kernel.sub_((update * state["norms"]).reshape(kernel.shape), alpha=group["lr"])
