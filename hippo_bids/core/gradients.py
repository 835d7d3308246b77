"""Diffusion encoding, in world coordinates."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace

import numpy as np

from hippo_bids.core.image import Array, nearest_rotation

# Echo times within this tolerance count as equal. Larger differences are compensated for T2 decay.
SAME_ECHO_TIME_S = 5e-4
_SHELL_GAP_S_MM2 = 35.0
_SHELL_GAP_FRACTION = 0.04


@dataclass(frozen=True, eq=False)
class Shell:
    """The volumes that share a b-value and a b-tensor shape.

    Attributes
    ----------
    bval
        Their mean b-value, in s/mm².
    bdelta
        The b-tensor shape: 1 for linear, 0 for spherical and −0.5 for planar encoding.
    volumes
        Their indices (n,) in the gradient table.
    """

    bval: float
    bdelta: float
    volumes: Array


@dataclass(frozen=True, eq=False)
class GradientTable:
    """The diffusion encoding of n volumes. Use ``create`` to build one.

    Attributes
    ----------
    bvals
        The b-values (n,) in s/mm², exactly 0 for the volumes that count as b=0.
    directions
        Unit vectors (n, 3) in world RAS axes, and zero at b=0. For planar encoding, the normal of
        the plane.
    bdeltas
        The b-tensor shapes (n,): 1 for linear, 0 for spherical and −0.5 for planar encoding.
    big_delta_s
        The pulse separations Δ (n,) in seconds, NaN if unknown.
    small_delta_s
        The pulse durations δ (n,) in seconds, NaN if unknown.
    echo_time_s
        The echo times (n,) in seconds, NaN if unknown.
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
        """Build a table, normalising the directions and repeating scalars for every volume.

        Parameters
        ----------
        bvals
            The b-values (n,), in s/mm².
        directions
            Vectors (n, 3) in world RAS axes. Convert BIDS bvecs with `bvecs_to_world`.
        bdeltas
            The b-tensor shape, as a scalar or (n,).
        big_delta_s
            The pulse separation Δ in seconds, as a scalar or (n,).
        small_delta_s
            The pulse duration δ in seconds, as a scalar or (n,).
        echo_time_s
            The echo time in seconds, as a scalar or (n,).

        Returns
        -------
        GradientTable
            The table.
        """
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
        """Join the tables of several series.

        Parameters
        ----------
        tables
            The tables, in the order of their volumes.

        Returns
        -------
        GradientTable
            One table of all volumes.
        """
        return cls(*(np.concatenate([getattr(t, f.name) for t in tables]) for f in fields(cls)))

    def __len__(self) -> int:
        return len(self.bvals)

    def select(self, volumes: Array) -> GradientTable:
        """Select volumes.

        Parameters
        ----------
        volumes
            A Boolean mask (n,) or indices.

        Returns
        -------
        GradientTable
            The table of those volumes.
        """
        return GradientTable(*(getattr(self, f.name)[volumes] for f in fields(self)))

    @property
    def is_b0(self) -> Array:
        """A Boolean mask (n,) of the b=0 volumes."""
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
        """Rotate the gradient directions.

        Parameters
        ----------
        rotations
            One rotation matrix (3, 3), or one per volume (n, 3, 3).

        Returns
        -------
        GradientTable
            The table with rotated directions.
        """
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
    """Group volumes by echo time, starting a new group at each gap of more than 0.5 ms.

    Parameters
    ----------
    gradients
        The gradient table. Volumes of unknown echo time are left out.

    Returns
    -------
    list[Array]
        The volume indices of each group, shortest echo time first.
    """
    known = np.flatnonzero(np.isfinite(gradients.echo_time_s))
    ordered = known[np.argsort(gradients.echo_time_s[known], kind="stable")]
    steps = np.diff(gradients.echo_time_s[ordered]) > SAME_ECHO_TIME_S
    return np.split(ordered, np.flatnonzero(steps) + 1)


def _bvec_axes(affine: Array) -> Array:
    """BIDS bvecs follow the voxel axes, the first negated when the determinant is positive."""
    axes = nearest_rotation(affine[:3, :3] / np.linalg.norm(affine[:3, :3], axis=0))
    return axes * [-1, 1, 1] if np.linalg.det(axes) > 0 else axes


def bvecs_to_world(bvecs: Array, affine: Array) -> Array:
    """Convert BIDS (FSL) bvecs to world directions.

    Bvecs follow the voxel axes, with the first component negated if the determinant of the affine
    is positive.

    Parameters
    ----------
    bvecs
        The vectors (n, 3).
    affine
        The image's voxel-to-world transform (4, 4).

    Returns
    -------
    Array
        The directions (n, 3) in world RAS axes.
    """
    return bvecs @ _bvec_axes(affine).T


def world_to_bvecs(directions: Array, affine: Array) -> Array:
    """Convert world directions to BIDS (FSL) bvecs; the inverse of `bvecs_to_world`.

    Parameters
    ----------
    directions
        The vectors (n, 3) in world RAS axes.
    affine
        The image's voxel-to-world transform (4, 4).

    Returns
    -------
    Array
        The bvecs (n, 3).
    """
    return directions @ _bvec_axes(affine)
