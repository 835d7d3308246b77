"""Diffusion encoding, in world coordinates."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace

import numpy as np

from hippo_bids.core.image import Array, nearest_rotation

# Within this, volumes share a contrast; beyond it, their T2 decay is compensated.
SAME_ECHO_TIME_S = 5e-4
_SHELL_GAP_S_MM2 = 35.0
_SHELL_GAP_FRACTION = 0.04


@dataclass(frozen=True, eq=False)
class Shell:
    """Volumes of one b-value (s/mm²) and one b-tensor shape."""

    bval: float
    bdelta: float
    volumes: Array


@dataclass(frozen=True, eq=False)
class GradientTable:
    """One row a volume.

    ``bvals`` are in s/mm² and exactly 0 for the volumes that count as b=0. ``directions`` (n, 3)
    are unit vectors in world RAS, zero at b=0, and the plane's normal for planar encoding.
    ``bdeltas`` are 1 for linear, 0 for spherical and −0.5 for planar encoding. Times are NaN where
    they are not known.
    """

    bvals: Array
    directions: Array
    bdeltas: Array
    big_delta_s: Array
    small_delta_s: Array
    echo_time_s: Array

    @classmethod
    def create(
        cls,
        bvals: Array,
        directions: Array,
        bdeltas: Array | float = 1.0,
        big_delta_s: Array | float = np.nan,
        small_delta_s: Array | float = np.nan,
        echo_time_s: Array | float = np.nan,
    ) -> GradientTable:
        """Build a table, normalising the directions and repeating scalars for every volume."""
        bvals = np.asarray(bvals, dtype=float)
        vectors = np.where(bvals[:, None] > 0, np.nan_to_num(np.asarray(directions, float)), 0.0)
        lengths = np.linalg.norm(vectors, axis=1, keepdims=True)
        columns = (bdeltas, big_delta_s, small_delta_s, echo_time_s)
        return cls(
            bvals,
            vectors / np.where(lengths > 0, lengths, 1.0),
            *(np.full(bvals.shape, column, dtype=float) for column in columns),
        )

    @classmethod
    def concatenate(cls, tables: Sequence[GradientTable]) -> GradientTable:
        return cls(*(np.concatenate([getattr(t, f.name) for t in tables]) for f in fields(cls)))

    def __len__(self) -> int:
        return len(self.bvals)

    def select(self, volumes: Array) -> GradientTable:
        return GradientTable(*(getattr(self, f.name)[volumes] for f in fields(self)))

    @property
    def is_b0(self) -> Array:
        return self.bvals == 0

    @property
    def is_linear(self) -> Array:
        """The volumes that a model of linear encoding may use, b=0 included."""
        return self.is_b0 | np.isclose(self.bdeltas, 1.0, atol=0.05)

    def btensors(self) -> Array:
        """B = b · ((1 − bΔ)/3 · I + bΔ · n nᵀ), shape (n, 3, 3), in s/mm²."""
        shape = self.bdeltas[:, None, None]
        outer = self.directions[:, :, None] * self.directions[:, None, :]
        return self.bvals[:, None, None] * ((1 - shape) / 3 * np.eye(3) + shape * outer)

    def rotated(self, rotations: Array) -> GradientTable:
        """Directions turned by one rotation (3, 3) or by one a volume (n, 3, 3)."""
        return replace(self, directions=(rotations @ self.directions[:, :, None])[:, :, 0])

    def shells(self) -> list[Shell]:
        """The diffusion-weighted volumes clustered by b-value, for each b-tensor shape."""
        shells = []
        shapes = np.round(self.bdeltas, 1)
        for shape in np.unique(shapes[~self.is_b0])[::-1]:
            volumes = np.flatnonzero(~self.is_b0 & (shapes == shape))
            volumes = volumes[np.argsort(self.bvals[volumes], kind="stable")]
            ordered = self.bvals[volumes]
            gaps = np.diff(ordered) > _SHELL_GAP_S_MM2 + _SHELL_GAP_FRACTION * ordered[:-1]
            shells += [
                Shell(float(self.bvals[members].mean()), float(shape), np.sort(members))
                for members in np.split(volumes, np.flatnonzero(gaps) + 1)
            ]
        return shells


def echo_time_groups(gradients: GradientTable) -> list[Array]:
    """The volumes of each known echo time, shortest first."""
    known = np.flatnonzero(np.isfinite(gradients.echo_time_s))
    ordered = known[np.argsort(gradients.echo_time_s[known], kind="stable")]
    steps = np.diff(gradients.echo_time_s[ordered]) > SAME_ECHO_TIME_S
    return np.split(ordered, np.flatnonzero(steps) + 1)


def _bvec_axes(affine: Array) -> Array:
    """BIDS bvecs follow the voxel axes, the first negated when the determinant is positive."""
    axes = nearest_rotation(affine[:3, :3] / np.linalg.norm(affine[:3, :3], axis=0))
    return axes * [-1, 1, 1] if np.linalg.det(axes) > 0 else axes


def bvecs_to_world(bvecs: Array, affine: Array) -> Array:
    """World directions (n, 3) of the BIDS bvecs (n, 3) of an image with this affine."""
    return bvecs @ _bvec_axes(affine).T


def world_to_bvecs(directions: Array, affine: Array) -> Array:
    """The inverse of :func:`bvecs_to_world`."""
    return directions @ _bvec_axes(affine)
