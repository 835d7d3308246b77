"""The signals of a corrected box that the models are fitted to, at one echo time."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from hippo_bids.core.gradients import echo_time_groups
from hippo_bids.core.image import Array, Image
from hippo_bids.core.products import DiffusionBox
from hippo_bids.imaging.resample import sample
from hippo_bids.microstructure.model import Model
from hippo_bids.microstructure.neighbourhood import Neighbourhood
from hippo_bids.microstructure.relaxation import each_echo_time_has_b0, echo_time_factors
from hippo_bids.microstructure.rician import rician_mean


@dataclass(frozen=True, eq=False)
class BoxVoxels:
    """The signals (voxels, volumes) of one ``box``, which is kept without its volumes.

    ``echo_time_compensation`` names what the shells were rescaled to the shortest echo time by.
    """

    box: DiffusionBox
    place: Neighbourhood
    signals: Array
    noise_sd: Array | None
    imaged: Array
    echo_time_compensation: str

    def for_model(self, model: Model, removes_floor: bool) -> tuple[Array, Array | None]:
        """The signals and noise level, adapted to how the model handles the Rician noise floor."""
        if not model.holds_noise_floor:
            return (
                self.signals,
                self.noise_sd if removes_floor and self.box.has_noise_floor else None,
            )
        if self.box.has_noise_floor or self.noise_sd is None:
            return self.signals, self.noise_sd
        # The model includes the noise floor, so it is added to signals that have none.
        noise_sd = self.noise_sd.reshape(len(self.signals), -1)
        floored = noise_sd * rician_mean(np.abs(np.nan_to_num(self.signals)) / noise_sd)
        return np.where(self.imaged[:, None], floored, np.nan), self.noise_sd


def _interpolate(image: Image, points_mm: Array) -> Array:
    """Linear interpolation among the known voxels, so that a NaN does not spread."""
    known = np.isfinite(image.data)
    weights = sample(image.with_data(known.astype(np.float32)), points_mm)
    totals = sample(image.with_data(np.where(known, image.data, 0)), points_mm)
    return totals / np.where(weights > 1e-3, weights, np.nan)


def gather_voxels(box: DiffusionBox, extent: Image, t2: Image | None) -> BoxVoxels:
    """The voxels in and near ``extent``. ``t2`` is in seconds; without it, b=0 images are used."""
    place = Neighbourhood.of(extent, box.image.grid)
    signals = box.image.data[place.near.data]
    imaged = np.asarray(np.isfinite(signals).all(axis=1))
    noise_sd = None
    if box.noise_sd is not None:
        levels = _interpolate(box.noise_sd, place.points_mm())
        if (levels > 0).any():
            noise_sd = np.where(levels > 0, levels, np.median(levels[levels > 0]))

    compensation = "none"
    is_compensable = t2 is not None or each_echo_time_has_b0(box.gradients)
    if len(echo_time_groups(box.gradients)) > 1 and is_compensable:
        t2_s = None if t2 is None else _interpolate(t2, place.points_mm())
        factors = echo_time_factors(signals, box.gradients, t2_s)
        signals *= factors
        noise_sd = None if noise_sd is None else noise_sd[:, None] * factors
        compensation = "b=0 images" if t2 is None else "T2 map"
    described = replace(box, image=box.image.with_data(box.image.data[..., :0].copy()))
    return BoxVoxels(described, place, signals, noise_sd, imaged, compensation)
