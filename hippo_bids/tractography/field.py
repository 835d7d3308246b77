"""The tracking mask and the fibre orientations within it."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import ndimage

from hippo_bids.core.errors import HippoBidsError
from hippo_bids.core.gradients import GradientTable
from hippo_bids.core.image import Array, Grid, Image, nearest_rotation
from hippo_bids.imaging.resample import resample, resample_labels
from hippo_bids.tractography.orientations import (
    Orientations,
    fit_qball,
    fit_tensor,
    qball_orientations,
    tensor_orientations,
)
from hippo_bids.tractography.shells import LOWEST_ORDER, TrackingShell, choose_shell

# A fraction of the regions' median b=0 signal: above the noise floor, below white matter.
_TISSUE_SIGNAL_FRACTION = 0.25
_VOXELS_PER_FIT = 20_000


class NotCoveredError(HippoBidsError):
    """The regions lie outside the field of view."""


@dataclass(frozen=True, eq=False)
class TrackingField:
    """The fibre orientations and masks that `track` needs.

    Attributes
    ----------
    grid
        An isotropic grid, which gives the shape of the masks.
    regions
        Boolean mask (x, y, z) of the labelled voxels that have data. Streamlines end in it.
    mask
        Boolean mask (x, y, z) of the voxels through which streamlines may pass.
    orientations
        The spherical harmonic coefficients of each voxel of ``mask``, along the grid's axes. Its
        type is internal.
    gfa
        Generalised fractional anisotropy, or None if there are too few directions for a Q-ball.
    shell
        The shell that was fitted.
    """

    grid: Grid
    regions: Array
    mask: Array
    orientations: Orientations
    gfa: Image | None
    shell: TrackingShell

    @property
    def voxel_size_mm(self) -> float:
        """The edge length of a voxel, in mm."""
        return float(self.grid.voxel_size_mm[0])

    @property
    def seeds(self) -> Array:
        """Boolean mask of the seed voxels: the regions, and the voxels of ``mask`` next to them."""
        return self.mask & ndimage.binary_dilation(self.regions)


def _on_cubic_voxels(dwi: Image, volumes: Array) -> tuple[Image, Array]:
    """A series on cubic voxels, and where ``volumes`` are in it.

    On other voxels DIPY starts the backward half of a streamline in a skewed direction.
    """
    sizes = dwi.grid.voxel_size_mm
    steps_mm = nearest_rotation(dwi.affine) * sizes.min()
    if np.allclose(steps_mm, dwi.affine[:3, :3], atol=1e-4 * sizes.min()):
        return dwi, volumes
    shape = np.round(np.array(dwi.grid.shape) * sizes / sizes.min())
    grid = Grid.centred(shape, steps_mm, dwi.grid.corners_mm().mean(axis=0))
    resampled = [resample(dwi.with_data(dwi.data[..., volume]), grid).data for volume in volumes]
    return Image(np.stack(resampled, axis=3), grid.affine), np.arange(len(volumes))


def _signal_blocks(dwi: Image, volumes: Array, voxels: Array) -> Iterator[tuple[Any, Array]]:
    """Indices and signal (voxels, volumes) in blocks: an ex vivo series is too large to copy."""
    indices = np.argwhere(voxels)
    for part in np.array_split(indices, math.ceil(len(indices) / _VOXELS_PER_FIT) or 1):
        if len(part):
            block = tuple(part.T)
            yield block, np.stack([dwi.data[..., volume][block] for volume in volumes], axis=1)


def tracking_field(
    dwi: Image,
    gradients: GradientTable,
    regions: Image,
    model: str = "qball",
    shell: TrackingShell | None = None,
    min_fa_outside: float | None = None,
) -> TrackingField:
    """Estimate the fibre orientations for tracking, from one shell.

    Parameters
    ----------
    dwi
        The series (x, y, z, volumes), NaN where it was not measured.
    gradients
        Its gradient table, with directions in world axes.
    regions
        A 3D image on any grid that is non-zero in the regions to be connected.
    model
        "qball" or "tensor".
    shell
        The shell to fit. By default it is the best-sampled one whose b-value suits the model.
    min_fa_outside
        If given, streamlines may also cross unlabelled tissue with at least this FA. By default
        they stay inside the regions.

    Returns
    -------
    TrackingField
        The orientations and masks, on an isotropic grid.

    Raises
    ------
    UnsupportedSchemeError
        If there is no b=0 volume, or no shell with enough directions.
    NotCoveredError
        If the series covers none of the regions.

    References
    ----------
    Descoteaux et al. 2007, Magnetic Resonance in Medicine 58:497.
    """
    if model not in LOWEST_ORDER:
        raise ValueError(f"model is {model!r}, not one of {list(LOWEST_ORDER)}")
    shell = shell or choose_shell(gradients, model)
    dwi, volumes = _on_cubic_voxels(dwi.canonical(), shell.volumes)
    # DIPY's trackers step along the voxel axes.
    gradients = gradients.select(shell.volumes).rotated(nearest_rotation(dwi.affine).T)
    has_qball = shell.order >= LOWEST_ORDER["qball"]

    b0, gfa = np.full((2, *dwi.grid.shape), np.nan, dtype=np.float32)
    for block, signal in _signal_blocks(dwi, volumes, np.isfinite(dwi.data[..., volumes[0]])):
        level = signal[:, gradients.is_b0].mean(axis=1)
        known = np.isfinite(signal).all(axis=1) & (level > 0)
        b0[block] = np.where(known, level, np.nan)
        if has_qball:
            fit = fit_qball(np.nan_to_num(signal), gradients, shell.order)
            gfa[block] = np.where(known, fit.gfa, np.nan)

    labelled = (b0 > 0) & (resample_labels(regions.canonical(), dwi.grid).data > 0)
    if not labelled.any():
        raise NotCoveredError("the diffusion series covers none of the labelled voxels")
    mask = labelled.copy()
    if min_fa_outside is not None:
        tissue = ~labelled & (b0 > _TISSUE_SIGNAL_FRACTION * np.median(b0[labelled]))
        for block, signal in _signal_blocks(dwi, volumes, tissue):
            mask[block] = fit_tensor(signal, gradients, weighted=False).fa >= min_fa_outside
        mask = ndimage.binary_propagation(labelled, np.ones((3, 3, 3)), mask)

    fits = [
        qball_orientations(signal, gradients, shell.order)
        if model == "qball"
        else tensor_orientations(signal, gradients)
        for _, signal in _signal_blocks(dwi, volumes, mask)
    ]
    orientations = Orientations(np.concatenate([fit.coefficients for fit in fits]), fits[0].order)
    gfa_image = dwi.with_data(gfa) if has_qball else None
    return TrackingField(dwi.grid, labelled, mask, orientations, gfa_image, shell)
