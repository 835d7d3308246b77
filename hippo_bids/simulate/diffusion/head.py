"""A brain with known microstructure, on the tissue maps of nilearn's MNI template."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy import ndimage

from hippo_bids.core.image import Array, Grid, Image
from hippo_bids.imaging.template import read_bundled_template

HIPPOCAMPUS_CENTRES_MM = {"L": np.array([-27.0, -22, -14]), "R": np.array([27.0, -22, -14])}
_LONG_AXIS = np.array([0.0, 0.85, -0.527])
# The b=0 signal of white matter, grey matter and CSF.
_BRIGHTNESS = (700.0, 1000.0, 2200.0)
_COSINES = (np.arange(32) + 0.5) / 32


@cache
def unit_template(kind: str) -> Image:
    """A bundled template image, scaled to a maximum of 1."""
    image = read_bundled_template(kind)
    return image.with_data(image.data / image.data.max())


def _averaged(image: Image, grid: Grid) -> Array:
    width = int(grid.voxel_size_mm.mean() // 2 * 2 + 1)
    smooth = (
        ndimage.uniform_filter(image.data, width)
        if width > 3
        else ndimage.gaussian_filter(image.data, 0.5)
    )
    matrix = np.linalg.solve(image.affine, grid.affine)
    return ndimage.affine_transform(smooth, matrix, output_shape=grid.shape, order=1)


def hippocampus_labels(grid: Grid) -> Image:
    """Two tilted ellipsoids where the template's hippocampi lie: 1 left, 2 right."""
    points, labels = grid.points_mm(), np.zeros(grid.shape, np.uint8)
    for label, centre in enumerate(HIPPOCAMPUS_CENTRES_MM.values(), start=1):
        along = (points - centre) @ _LONG_AXIS
        across = np.sum((points - centre) ** 2, axis=-1) - along**2
        labels[(along / 20) ** 2 + across / 7**2 < 1] = label
    return Image(labels, grid.affine)


def _fibres(points: Array) -> Array:
    """A fan to the cortex, a commissure across the midline and a tract along each lobe."""
    x, y, z = points.T
    fan = points - np.column_stack([12 * np.sign(x), np.full(len(x), -18), np.full(len(x), -10)])
    commissure = np.column_stack([np.ones(len(x)), np.zeros(len(x)), x / 25])
    lengthwise = np.column_stack([0 * x, np.ones(len(x)), -(y + 20) / 60 - 0.4 * (z < 0)])
    directions = np.where((np.abs(x) < 16)[:, None] & (z > 0)[:, None], commissure, fan + 1e-3)
    is_lengthwise = (np.abs(np.abs(x) - 33) < 11) & (np.abs(y + 25) < 45) & (np.abs(z - 8) > 8)
    directions = np.where((is_lengthwise & (z < 38))[:, None], lengthwise, directions)
    return (directions / np.linalg.norm(directions, axis=1, keepdims=True)).astype(np.float32)


def _zeppelin(bval: float, bdelta: float, cosines: Array, along: float, across: float) -> Array:
    """exp(−B:D) for axially symmetric B and D, with diffusivities in µm²/ms."""
    mean, spread = (along + 2 * across) / 3, (along - across) / 3
    return np.exp(np.float32(-bval / 1000) * (mean + bdelta * spread * (3 * cosines**2 - 1)))


@dataclass(frozen=True, eq=False)
class Brain:
    """Fractions (3, n) of white matter, grey matter and CSF, and fibres (n, 3), in ``inside``."""

    grid: Grid
    inside: Array
    fractions: Array
    fibres: Array

    @classmethod
    def create(cls, voxel_mm: float) -> Brain:
        affine = np.diag([voxel_mm] * 3 + [1.0])
        affine[:3, 3] = (-80, -114, -76)
        grid = Grid(tuple(int(size / voxel_mm) + 1 for size in (160, 194, 164)), affine)
        t1w = cls.t1w()
        brain = _averaged(t1w.with_data((t1w.data > 0).astype(np.float32)), grid)
        white, grey = (_averaged(unit_template(kind), grid) for kind in ("wm", "gm"))
        fractions = np.array([white, grey, np.maximum(brain - white - grey, 0)])
        inside = fractions.sum(axis=0) > 1e-3
        return cls(grid, inside, fractions[:, inside], _fibres(grid.to_world(np.argwhere(inside))))

    @staticmethod
    def t1w() -> Image:
        template = unit_template("t1")
        return template.with_data(1000 * template.data)

    def signal(self, bval: float, bdelta: float, direction: Array) -> Image:
        """Sticks and hindered water, with soma and mostly dispersed sticks in grey matter."""
        cosines = self.fibres @ direction.astype(np.float32)
        sticks = _zeppelin(bval, bdelta, cosines, 2.0, 0.0)
        dispersed = float(_zeppelin(bval, bdelta, _COSINES, 2.0, 0.0).mean())
        white = 0.35 * sticks + 0.2 * dispersed + 0.45 * _zeppelin(bval, bdelta, cosines, 1.8, 0.7)
        soma, hindered, free = (float(np.exp(-bval / 1000 * d)) for d in (0.45, 1.4, 3.0))
        grey = 0.08 * sticks + 0.17 * dispersed + 0.35 * soma + 0.4 * hindered
        data = np.zeros(self.grid.shape, np.float32)
        data[self.inside] = sum(
            brightness * fraction * decay
            for brightness, fraction, decay in zip(
                _BRIGHTNESS, self.fractions, (white, grey, free), strict=True
            )
        )
        return Image(data, self.grid.affine)
