"""The networks, and the optimiser that trains them."""

from collections.abc import Iterable
from itertools import pairwise

import torch
from torch import nn

from hippo_bids.anatomy.layer_box import LAYERS, PYRAMIDAL_SUBFIELDS

WIDTHS = (16, 32, 64, 80)
LAYER_CHANNELS = 8 * len(LAYERS)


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
    """A U-Net with additive skips and most of its depth below full resolution.

    It has no batch normalisation, whose statistics mean little in two images of random contrast.
    """

    def __init__(self, outputs: int, widths: tuple[int, ...] = WIDTHS) -> None:
        super().__init__()
        steps = list(pairwise(widths))
        self.stem = convolution(1, widths[0])
        self.down = nn.ModuleList(
            nn.Sequential(convolution(fine, coarse, 2), Residual(coarse), Residual(coarse))
            for fine, coarse in steps
        )
        self.narrow = nn.ModuleList(nn.Conv3d(coarse, fine, 1) for fine, coarse in steps[::-1])
        self.up = nn.ModuleList(
            nn.Sequential(convolution(fine, fine), *([Residual(fine)] if fine > widths[0] else []))
            for fine, _ in steps[::-1]
        )
        self.head = nn.Conv3d(widths[0], outputs, 1)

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


def sub_voxels(fine: torch.Tensor) -> torch.Tensor:
    """(channel, x, y, z) to (8 × channel, x/2, y/2, z/2): a voxel's eight parts as its channels."""
    count, x, y, z = fine.shape
    parts = fine.reshape(count, x // 2, 2, y // 2, 2, z // 2, 2)
    return parts.permute(0, 2, 4, 6, 1, 3, 5).reshape(8 * count, x // 2, y // 2, z // 2)


class LayersNet(UNet):
    """Reads and answers at 0.5 mm, but computes at 1 mm, with each voxel's parts as channels.

    That is several times faster than narrow convolutions at 0.5 mm.
    """

    def __init__(self) -> None:
        super().__init__(LAYER_CHANNELS + len(PYRAMIDAL_SUBFIELDS), widths=(32, 64, 96))
        image = convolution(8, 32)
        self.stem = _LayersStem(image, nn.Conv3d(8 + 3, 32, 1), Residual(32))
        self.up[-1].append(Residual(32))
        self.head.bias.data[:8] = 3


class _LayersStem(nn.Module):
    def __init__(self, image: nn.Module, place: nn.Module, mix: nn.Module) -> None:
        super().__init__()
        self.image, self.place, self.mix = image, place, mix

    def forward(self, box: torch.Tensor) -> torch.Tensor:
        return self.mix(self.image(box[:, :8]) + self.place(box[:, 8:]))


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
