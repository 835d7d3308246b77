"""What a scanner and a restless head do to an image."""

import numpy as np
import torch
from torch.nn import functional

from synthesis.fields import box_offsets_mm, smooth_field, white_noise

_MOTION_MARGIN = 7


def add_bias(
    rng: np.random.Generator, image: torch.Tensor, sd: float, spacing_voxels: float
) -> torch.Tensor:
    return image * (sd * smooth_field(rng, image.shape, spacing_voxels)[0]).exp()


def add_noise(rng: np.random.Generator, image: torch.Tensor, sd: float) -> torch.Tensor:
    return (image + sd * white_noise(rng, image.shape)).abs()


def _cubic(values: torch.Tensor, positions: torch.Tensor) -> torch.Tensor:
    """Keys' cubic interpolation along the last axis, as sharp as the spline used at run time."""
    below = positions.floor()
    t, index = positions - below, below.long()
    first, last = -0.7 * t * (1 - t) ** 2, -0.7 * t * t * (1 - t)
    smooth = t * t * (3 - 2 * t)
    weights = (first, 1 - smooth - last, smooth - first, last)
    taps = [values.gather(-1, (index + k).clamp(0, values.shape[-1] - 1)) for k in (-1, 0, 1, 2)]
    return sum(weight * tap for weight, tap in zip(weights, taps, strict=True))


def thick_slices(
    rng: np.random.Generator,
    image: torch.Tensor,
    axis: int,
    spacing_voxels: float,
    slopes: tuple[float, float] = (0, 0),
    noise_sd: float = 0.0,
) -> torch.Tensor:
    """Acquire slices across ``axis``, perhaps with gaps, and interpolate back onto the box.

    ``slopes`` tilt the slices along the two other axes.
    """
    image = image.movedim(axis, -1)
    size = image.shape[-1]
    steps = torch.arange(size)
    half_width = spacing_voxels * rng.uniform(0.7, 1.1) / 2
    profile = (half_width + 0.5 - (steps[:, None] - steps).abs()).clamp(0, 1)
    averaged = image @ (profile / profile.sum(0))
    offsets = box_offsets_mm((*image.shape[:2], 1), 1.0)
    tilt = slopes[0] * offsets[..., 0] + slopes[1] * offsets[..., 1] + rng.uniform(0, size)
    first = tilt % spacing_voxels - spacing_voxels
    positions = first + spacing_voxels * torch.arange(int(size / spacing_voxels) + 3)
    slices = _cubic(averaged, positions.clamp(0, size - 1))
    if noise_sd:
        slices = add_noise(rng, slices, noise_sd)
    return _cubic(slices, (steps - first) / spacing_voxels).movedim(-1, axis).contiguous()


def add_motion(rng: np.random.Generator, image: torch.Tensor, sd_voxels: float) -> torch.Tensor:
    """Shift the head between blocks of phase-encoding lines; the centre of k-space stays put."""
    # Without a margin, what wraps round the box would give the motion away.
    padded = functional.pad(image[None], (_MOTION_MARGIN,) * 6, "reflect")[0]
    frequencies = torch.meshgrid(*(torch.fft.fftfreq(n) for n in padded.shape), indexing="ij")
    count = int(rng.integers(8, 48))
    blocks = (frequencies[rng.integers(3)] * count + rng.random()).floor().long() % count
    shifts = sd_voxels * white_noise(rng, (3, count))
    shifts[:, 0] = 0
    phase = sum(k * shift[blocks] for k, shift in zip(frequencies, shifts, strict=True))
    ramp = torch.polar(torch.ones_like(phase), 2 * torch.pi * phase)
    moved = torch.fft.ifftn(torch.fft.fftn(padded) * ramp).abs()
    return moved[(slice(_MOTION_MARGIN, -_MOTION_MARGIN),) * 3]
