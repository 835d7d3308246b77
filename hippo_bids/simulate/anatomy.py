"""Degradations that occur in real T1w scans, applied to any structural image."""

from __future__ import annotations

import numpy as np
from nibabel.affines import from_matvec
from scipy import ndimage
from scipy.spatial.transform import Rotation

from hippo_bids.core.image import Array, Image


def _direction(rng: np.random.Generator) -> Array:
    vector = rng.normal(size=3)
    return vector / np.linalg.norm(vector)


def random_movement(
    image: Image, rng: np.random.Generator, degrees: float, shift_mm: float
) -> Array:
    """A rotation about a random axis through the image's centre, and a random translation."""
    rotation = Rotation.from_rotvec(degrees * _direction(rng), degrees=True).as_matrix()
    centre_mm = image.grid.corners_mm().mean(axis=0)
    return from_matvec(rotation, centre_mm - rotation @ centre_mm + shift_mm * _direction(rng))


def move_head(image: Image, movement: Array, voxel_mm: float) -> Image:
    """The moved head, on an upright grid that holds both where it was and where it is."""
    moved = Image(image.data, movement @ image.affine)
    corners_mm = np.vstack([image.grid.corners_mm(), moved.grid.corners_mm()])
    affine = from_matvec(voxel_mm * np.eye(3), corners_mm.min(axis=0))
    shape = tuple(np.ceil(np.ptp(corners_mm, axis=0) / voxel_mm).astype(int))
    blur = 0.4 * np.sqrt(np.maximum((voxel_mm / image.grid.voxel_size_mm) ** 2 - 1, 0))
    data = ndimage.gaussian_filter(image.data, blur)
    to_voxel = np.linalg.solve(moved.affine, affine)
    return Image(ndimage.affine_transform(data, to_voxel, 0, shape, order=1), affine)


def add_bias_field(image: Image, rng: np.random.Generator, ratio: float = 4.0) -> Image:
    """A gain that changes ``ratio``-fold over 160 mm, and doubles towards the middle as at 7 T."""
    axes_mm = [
        (np.arange(size, dtype=np.float32) - size / 2) * np.float32(voxel_mm)
        for size, voxel_mm in zip(image.data.shape, image.grid.voxel_size_mm, strict=True)
    ]
    x, y, z = np.meshgrid(*axes_mm, indexing="ij", sparse=True)
    a, b, c = (np.log(ratio) / 160 * _direction(rng)).tolist()
    gain = np.exp(a * x + b * y + c * z) * (1 + np.exp(-(x**2 + y**2 + z**2) / (2 * 45**2)))
    return image.with_data(image.data * gain)


def add_mp2rage_background(image: Image, rng: np.random.Generator) -> Image:
    """Noise over the whole intensity range wherever there is almost no signal."""
    bright = np.percentile(image.data[image.data > image.data.mean()], 95)
    empty = ndimage.uniform_filter(image.data, 3) < 0.06 * bright
    noise = bright * rng.random(image.data.shape, np.float32)
    return image.with_data(np.where(empty, noise, np.minimum(image.data, bright)))


def brainless_images(rng: np.random.Generator) -> dict[str, Image]:
    """Head-sized images that contain no head."""
    shape, affine = (64, 72, 64), from_matvec(3 * np.eye(3), [-96, -108, -96])
    radius = np.linalg.norm(Image(np.zeros(shape), affine).grid.points_mm() / [66, 82, 62], axis=-1)
    noise = rng.random(shape)
    texture = ndimage.gaussian_filter(rng.normal(size=shape), 1.5)
    volumes = {
        "zeros": np.zeros(shape),
        "noise": noise,
        "ellipsoid": (radius < 1) + 0.05 * noise,
        "textured ellipsoid in a shell": (radius < 1) * (1 + 0.2 * texture / texture.std())
        + (np.abs(radius - 1.17) < 0.06),
    }
    return {name: Image(data.astype(np.float32), affine) for name, data in volumes.items()}
