"""One simulated person: the MNI template, posed, with hippocampi that shrink with age."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from nibabel.affines import from_matvec
from scipy import ndimage
from scipy.spatial.transform import Rotation

from hippo_bids.core.box import window_around
from hippo_bids.core.gradients import GradientTable
from hippo_bids.core.image import Array, Grid, Image, transform_points, voxel_centres_mm
from hippo_bids.core.regions import Segmentation
from hippo_bids.imaging.filters import gaussian
from hippo_bids.imaging.interpolation import evaluate_spline, spline_coefficients
from hippo_bids.imaging.resample import sample
from hippo_bids.microstructure import Sandi
from hippo_bids.simulate.diffusion.head import unit_template

_WARP_REACH_MM = 12.0
_DWI_VOXEL_MM = 2.0
_DWI_GRID = Grid((76, 92, 30), from_matvec(np.diag([-2.0, 2, 2]), [75, -107, -42]))
_B0_SIGNALS = {"fluid": 2000.0, "grey": 1100.0, "white": 800.0}
_DWI_NOISE_SD = 22.0
_T1W_NOISE_SHARE = 0.02


@dataclass(frozen=True, eq=False)
class TissueMaps:
    """A T1w, its probability maps of grey and white matter, and each side's subfields."""

    t1w: Image
    grey: Image
    white: Image
    subfields: tuple[Image, ...] = ()

    @classmethod
    def from_template(cls) -> TissueMaps:
        return cls(unit_template("t1"), unit_template("gm"), unit_template("wm"))


def _radial_offsets(side: Image, points_mm: Array) -> Array:
    """Each point's offset from the hippocampus' centre line, fading to none at a distance."""
    inside_mm = voxel_centres_mm(side)
    line = [np.polyfit(inside_mm[:, 1], inside_mm[:, axis], 2) for axis in (0, 2)]
    y = np.clip(points_mm[..., 1], inside_mm[:, 1].min(), inside_mm[:, 1].max())
    centres_mm = np.stack([np.polyval(line[0], y), points_mm[..., 1], np.polyval(line[1], y)], -1)
    distance_mm = ndimage.distance_transform_edt(sample(side, points_mm, 0, 0) == 0)
    fade = np.cos(np.pi / 2 * np.clip((distance_mm - 2) / (_WARP_REACH_MM - 2), 0, 1)) ** 2
    return fade[..., None] * (points_mm - centres_mm)


def shrink_hippocampi(
    head: TissueMaps, segmentations: Mapping[str, Segmentation], volume_share: float
) -> TissueMaps:
    """Narrow both hippocampi around their centre lines to this fraction of their volume."""
    images = [
        image.with_data(image.data.copy(order="K")) for image in (head.t1w, head.grey, head.white)
    ]
    subfields = []
    for side in segmentations.values():
        inside_mm = voxel_centres_mm(side.mask)
        window = window_around(head.t1w.grid, inside_mm, _WARP_REACH_MM)
        grid = head.t1w.crop(window).grid
        points_mm = grid.points_mm()
        points_mm += (volume_share**-0.5 - 1) * _radial_offsets(side.labels, points_mm)
        surroundings = window_around(head.t1w.grid, inside_mm, 2 * _WARP_REACH_MM)
        indices = head.t1w.crop(surroundings).grid.to_voxel(points_mm.reshape(-1, 3))
        for image in images:
            values = evaluate_spline(spline_coefficients(image.data[surroundings]), indices)
            image.data[window] = np.maximum(values.reshape(grid.shape), 0)
        subfields.append(Image(sample(side.labels, points_mm, order=0, fill=0), grid.affine))
    return TissueMaps(images[0], images[1], images[2], tuple(subfields))


def random_pose(rng: np.random.Generator, degrees: float, shift_mm: float) -> Array:
    rotation = Rotation.from_rotvec(rng.normal(0, degrees, 3), degrees=True)
    return from_matvec(rotation.as_matrix(), rng.normal(0, shift_mm, 3))


def _noisy_magnitude(signal: Array, noise_sd: float, rng: np.random.Generator) -> Array:
    """|signal + complex Gaussian noise|, drawn in polar form, which is the quickest."""
    radius = noise_sd * np.sqrt(2 * rng.standard_exponential(signal.shape, np.float32))
    angle = np.float32(np.pi) * rng.random(signal.shape, np.float32)
    return np.sqrt((signal + radius * np.cos(angle)) ** 2 + (radius * np.sin(angle)) ** 2)


def scan_t1w(head: TissueMaps, rng: np.random.Generator) -> Image:
    """A skull-stripped T1w with a receive bias field and Rician noise."""
    is_brain = head.t1w.data > 0
    used = (np.flatnonzero(is_brain.any(axis=others)) for others in ((1, 2), (0, 2), (0, 1)))
    brain = head.t1w.crop(tuple(slice(axis[0], axis[-1] + 1) for axis in used))
    inside = brain.data > 0
    gain = np.exp(voxel_centres_mm(brain.with_data(inside)) @ rng.normal(0, 0.001, 3))
    scan = np.zeros(brain.grid.shape, np.int16)
    scan[inside] = np.rint(
        1000 * _noisy_magnitude(brain.data[inside] * gain, _T1W_NOISE_SHARE, rng)
    )
    return brain.with_data(scan).padded(6)


def _grey_signal(gradients: GradientTable, diffusivity_scale: float) -> Array:
    tissue = {"fsoma": 0.35, "fneurite": 0.25, "rsoma": 8.0, "din": 2e-3, "od": 0.4}
    parameters = {name: np.array([value]) for name, value in tissue.items()}
    parameters["de"] = np.array([1.2e-3 * diffusivity_scale])
    return Sandi().signal(gradients, parameters | {"direction": np.array([[0.0, 1, 0]])})[0]


def _fibres(points_mm: Array) -> Array:
    """Unit vectors that arch around the thalami and fan out to the sides."""
    x, y, z = np.moveaxis(points_mm - [0, -18, 8], -1, 0)
    fibres = np.stack([0.02 * x * y + 0.1, -z, y], axis=-1)
    return (fibres / np.linalg.norm(fibres, axis=-1, keepdims=True)).astype(np.float32)


def _white_signal(bval: float, cosines: Array) -> Array:
    """Sticks in a hindered space, given the cosines between the fibres and the gradient."""
    along = bval * cosines**2
    return 0.55 * np.exp(-2e-3 * along) + 0.45 * np.exp(-1.2e-3 * along - 0.7e-3 * bval)


def scan_dwi(
    head: TissueMaps, gradients: GradientTable, diffusivity_scale: float, rng: np.random.Generator
) -> Image:
    """A slightly displaced 2 mm slab, with the hippocampi's extracellular diffusivity scaled."""
    grid_to_head = random_pose(rng, degrees=1.0, shift_mm=1.0)
    points_mm = transform_points(grid_to_head, _DWI_GRID.points_mm())
    corners_mm = transform_points(grid_to_head, _DWI_GRID.corners_mm())

    def share(image: Image) -> Array:
        slab = image.crop(window_around(image.grid, corners_mm, 2 * _DWI_VOXEL_MM))
        return sample(slab.with_data(gaussian(slab.data, 0.3 * _DWI_VOXEL_MM)), points_mm, fill=0)

    grey, white = share(head.grey), share(head.white)
    fluid = np.clip(share(head.t1w.with_data(head.t1w.data > 0)) - grey - white, 0, 1)
    hippocampi = sum(share(side.with_data(side.data > 0)) for side in head.subfields)
    in_head, fibres = gradients.rotated(grid_to_head[:3, :3]), _fibres(points_mm)
    usual, changed = (_grey_signal(in_head, scale).tolist() for scale in (1.0, diffusivity_scale))
    data = np.empty((*_DWI_GRID.shape, len(gradients)), np.int16, order="F")
    for volume, bval in enumerate(gradients.bvals.tolist()):
        cosines = fibres @ in_head.directions[volume].astype(np.float32)
        in_grey = usual[volume] + hippocampi * (changed[volume] - usual[volume])
        signal = (
            _B0_SIGNALS["fluid"] * math.exp(-3e-3 * bval) * fluid
            + _B0_SIGNALS["grey"] * grey * in_grey
            + _B0_SIGNALS["white"] * white * _white_signal(bval, cosines)
        )
        data[..., volume] = np.rint(_noisy_magnitude(signal, _DWI_NOISE_SD, rng))
    return Image(data, _DWI_GRID.affine)
