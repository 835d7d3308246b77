"""One simulated person: the MNI template, posed, with hippocampi that shrink with age."""

from __future__ import annotations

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
from hippo_bids.imaging.resample import resample, sample
from hippo_bids.microstructure import Sandi
from hippo_bids.simulate.diffusion.head import unit_template
from hippo_bids.simulate.microstructure.voxels import add_rician_noise

_WARP_REACH_MM = 12.0
_DWI_VOXEL_MM = 2.0
_DWI_GRID = Grid((76, 92, 30), from_matvec(np.diag([-2.0, 2, 2]), [75, -107, -42]))
_B0_SIGNALS = {"fluid": 2000.0, "grey": 1100.0, "white": 800.0}
_DWI_NOISE_SD = 22.0
_T1W_NOISE_SHARE = 0.02


@dataclass(frozen=True, eq=False)
class Head:
    """A T1w, its grey and white fractions, and each side's subfields."""

    t1w: Image
    grey: Image
    white: Image
    subfields: tuple[Image, ...] = ()

    @classmethod
    def from_template(cls) -> Head:
        return cls(unit_template("t1"), unit_template("gm"), unit_template("wm"))


def _towards_the_outside(side: Image, points_mm: Array) -> Array:
    """Each point's offset from the hippocampus' centre line, fading to none at a distance."""
    inside_mm = voxel_centres_mm(side)
    line = [np.polyfit(inside_mm[:, 1], inside_mm[:, axis], 2) for axis in (0, 2)]
    y = np.clip(points_mm[..., 1], inside_mm[:, 1].min(), inside_mm[:, 1].max())
    centres_mm = np.stack([np.polyval(line[0], y), points_mm[..., 1], np.polyval(line[1], y)], -1)
    distance_mm = ndimage.distance_transform_edt(sample(side, points_mm, 0, 0) == 0)
    fade = np.cos(np.pi / 2 * np.clip((distance_mm - 2) / (_WARP_REACH_MM - 2), 0, 1)) ** 2
    return fade[..., None] * (points_mm - centres_mm)


def shrink_hippocampi(
    head: Head, segmentations: Mapping[str, Segmentation], volume_share: float
) -> Head:
    """Narrow both hippocampi round their centre lines to this share of their volume."""
    images = [image.with_data(image.data.copy()) for image in (head.t1w, head.grey, head.white)]
    subfields = []
    for side in segmentations.values():
        inside_mm = voxel_centres_mm(side.mask)
        window = window_around(head.t1w.grid, inside_mm, _WARP_REACH_MM)
        grid = head.t1w.crop(window).grid
        points_mm = grid.points_mm()
        points_mm += (volume_share**-0.5 - 1) * _towards_the_outside(side.labels, points_mm)
        for image in images:
            image.data[window] = np.maximum(sample(image, points_mm, order=3), 0)
        subfields.append(Image(sample(side.labels, points_mm, order=0, fill=0), grid.affine))
    return Head(images[0], images[1], images[2], tuple(subfields))


def random_pose(rng: np.random.Generator, degrees: float, shift_mm: float) -> Array:
    rotation = Rotation.from_rotvec(rng.normal(0, degrees, 3), degrees=True)
    return from_matvec(rotation.as_matrix(), rng.normal(0, shift_mm, 3))


def scan_t1w(head: Head, rng: np.random.Generator) -> Image:
    """Skull-stripped, with a coil's gain and noise."""
    brain = head.t1w.crop(ndimage.find_objects((head.t1w.data > 0).astype(np.uint8))[0])
    gain = np.exp(brain.grid.points_mm() @ rng.normal(0, 0.001, 3))
    noisy = add_rician_noise(brain.data * gain, _T1W_NOISE_SHARE, rng)
    return brain.with_data(np.rint(1000 * noisy * (brain.data > 0)).astype(np.int16)).padded(6)


def _grey_signal(gradients: GradientTable, diffusivity_scale: float) -> Array:
    tissue = {"fsoma": 0.35, "fneurite": 0.25, "rsoma": 8.0, "din": 2e-3, "od": 0.4}
    parameters = {name: np.array([value]) for name, value in tissue.items()}
    parameters["de"] = np.array([1.2e-3 * diffusivity_scale])
    return Sandi().signal(gradients, parameters | {"direction": np.array([[0.0, 1, 0]])})[0]


def _white_signal(gradients: GradientTable, points_mm: Array) -> Array:
    """Sticks in a hindered space, arching round the thalami and fanning out to the sides."""
    x, y, z = np.moveaxis(points_mm - [0, -18, 8], -1, 0)
    fibres = np.stack([0.02 * x * y + 0.1, -z, y], axis=-1)
    fibres /= np.linalg.norm(fibres, axis=-1, keepdims=True)
    along = (gradients.bvals * (fibres @ gradients.directions.T) ** 2).astype(np.float32)
    return 0.55 * np.exp(-2e-3 * along) + 0.45 * np.exp(-1.2e-3 * along - 0.7e-3 * gradients.bvals)


def scan_dwi(
    head: Head, gradients: GradientTable, diffusivity_scale: float, rng: np.random.Generator
) -> Image:
    """A 2 mm slab, a little moved, with the hippocampi's extracellular diffusivity scaled."""
    grid_to_head = random_pose(rng, degrees=1.0, shift_mm=1.0)

    def share(image: Image) -> Array:
        blurred = ndimage.gaussian_filter(image.data.astype(np.float32), 0.3 * _DWI_VOXEL_MM)
        return resample(image.with_data(blurred), _DWI_GRID, grid_to_head, fill=0).data[..., None]

    grey, white = share(head.grey), share(head.white)
    fluid = np.clip(share(head.t1w.with_data(head.t1w.data > 0)) - grey - white, 0, 1)
    hippocampi = sum(share(side.with_data(side.data > 0)) for side in head.subfields)
    in_head = gradients.rotated(grid_to_head[:3, :3])
    usual, changed = _grey_signal(in_head, 1.0), _grey_signal(in_head, diffusivity_scale)
    points_mm = transform_points(grid_to_head, _DWI_GRID.points_mm())
    signal = (
        _B0_SIGNALS["fluid"] * fluid * np.exp(-3e-3 * gradients.bvals)
        + _B0_SIGNALS["grey"] * grey * (usual + hippocampi * (changed - usual))
        + _B0_SIGNALS["white"] * white * _white_signal(in_head, points_mm)
    )
    noisy = add_rician_noise(signal, _DWI_NOISE_SD, rng)
    return Image(np.rint(noisy).astype(np.int16), _DWI_GRID.affine)
