"""The contract of a diffusion model, and the one way in which any of them is fitted."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Self

import numpy as np
from threadpoolctl import threadpool_limits

from hippo_bids.core.errors import HippoBidsError
from hippo_bids.core.gradients import GradientTable
from hippo_bids.core.image import Array
from hippo_bids.core.notes import Note
from hippo_bids.core.threads import ordered_map
from hippo_bids.microstructure.cumulants import CumulantDesign
from hippo_bids.settings import Settings

DIFFUSIVITY = "mm^2/s"
RESIDUAL = "Root mean square of measured minus fitted signal, over the fitted signal at b=0"
# Small enough for the processor's cache, and fixed, so that threads cannot change a result.
_CHUNK_VOXELS = 512


class UnsupportedAcquisitionError(HippoBidsError):
    """What a model misses in an acquisition, and how to supply it."""

    def __init__(self, cause: str, remedy: str) -> None:
        super().__init__(cause, remedy)
        self.cause, self.remedy = cause, remedy

    def __str__(self) -> str:
        return f"{self.cause}. {self.remedy}."


@dataclass(frozen=True, eq=False)
class Selection:
    """The indices of the volumes that a model fits, and what the user should know of them."""

    volumes: Array
    notes: tuple[Note, ...] = ()


@dataclass(frozen=True, eq=False)
class ParameterMap:
    """One value or one vector a voxel. ``is_metric`` marks tissue properties to summarise.

    A property of the tissue alone has the ``tissue_fraction`` of each voxel as a second weight.
    """

    values: Array
    unit: str
    description: str
    is_metric: bool = True
    metadata: Mapping[str, Any] = field(default_factory=dict)
    tissue_fraction: Array | None = None


@dataclass(frozen=True, eq=False)
class Voxels:
    """Finite signals (voxels, volumes); ``noise_sd`` has their shape, or is None if unknown."""

    signals: Array
    gradients: GradientTable
    noise_sd: Array | None = None
    threads: int = 1

    def without_floor(self, design: CumulantDesign) -> Voxels:
        """For a model that is fitted to logarithms, and cannot hold the noise floor itself."""
        if self.noise_sd is None:
            return self

        def correct(signals: Array, noise_sd: Array) -> dict[str, Array]:
            return {"signals": design.without_floor(signals, noise_sd)}

        return replace(self, signals=self.in_chunks(correct, self.noise_sd)["signals"])

    def in_chunks(
        self, work: Callable[..., Mapping[str, Array]], *per_voxel: Array
    ) -> dict[str, Array]:
        """Join the results of ``work(signals, *per_voxel)`` on blocks of voxels, in threads."""

        def one_chunk(start: int) -> Mapping[str, Array]:
            blocks = (array[start : start + _CHUNK_VOXELS] for array in (self.signals, *per_voxel))
            with np.errstate(all="ignore"):  # what cannot be fitted ends as NaN
                return work(*(np.array(block, dtype=float, order="C") for block in blocks))

        starts = range(0, max(len(self.signals), 1), _CHUNK_VOXELS)
        with threadpool_limits(1, "blas"):
            chunks = list(ordered_map(one_chunk, starts, self.threads))
        return {name: np.concatenate([chunk[name] for chunk in chunks]) for name in chunks[0]}


class Model(ABC):
    """A diffusion model. Subclasses are frozen dataclasses whose fields are their settings."""

    name: ClassVar[str]
    title: ClassVar[str]
    references: ClassVar[tuple[str, ...]]
    # Whether the noise floor is part of its signal, and not removed before the fit.
    holds_noise_floor: ClassVar[bool] = True

    @classmethod
    def from_settings(cls, settings: Settings) -> Self:
        """The model as the command line asks for it."""
        return cls()

    @abstractmethod
    def select(self, gradients: GradientTable) -> Selection:
        """Choose the volumes to fit, or raise :class:`UnsupportedAcquisitionError`."""

    @abstractmethod
    def signal(self, gradients: GradientTable, parameters: Mapping[str, Array]) -> Array:
        """The noise-free signal (voxels, volumes), 1 at b=0."""

    @abstractmethod
    def estimate(self, voxels: Voxels) -> dict[str, ParameterMap]:
        """The named maps of the selected volumes, ``residual`` among them."""

    @abstractmethod
    def describe(self) -> str:
        """How the model is fitted, for a methods section: a sentence without its full stop."""

    def remarks(self, maps: Mapping[str, ParameterMap], noise_is_known: bool) -> list[Note]:
        """What the user should know of a finished fit."""
        return []

    def fit(
        self,
        signals: Array,
        gradients: GradientTable,
        noise_sd: Array | float | None = None,
        threads: int = 1,
    ) -> dict[str, ParameterMap]:
        """Fit signals (..., volumes). Voxels that cannot be fitted are NaN in every map.

        ``noise_sd`` is the Gaussian noise level of the raw data, in the units of the signals:
        one number, one a voxel, or one a voxel and volume.
        """
        signals = np.asarray(signals)
        if signals.shape[-1:] != (len(gradients),):
            raise ValueError(
                f"signals of shape {signals.shape} do not end in the {len(gradients)} volumes "
                "of the gradient table"
            )
        volumes = self.select(gradients).volumes
        selected = gradients.select(volumes)
        rows = signals.reshape(-1, len(gradients))[:, volumes]
        usable = _has_signal(rows, selected)
        noise = None
        if noise_sd is not None:
            noise = _noise_rows(np.asarray(noise_sd), signals.shape, volumes)
            usable &= np.all(np.isfinite(noise) & (noise >= 0), axis=1)
            noise = np.broadcast_to(noise[usable], (usable.sum(), len(volumes)))
        maps = self.estimate(Voxels(rows[usable], selected, noise, threads))

        fitted = np.isfinite(maps["residual"].values)
        places = np.flatnonzero(usable)[fitted]

        def in_place(own: Array) -> Array:
            values = np.full((len(rows), *own.shape[1:]), np.nan)
            values[places] = own[fitted]
            values[np.isinf(values)] = np.nan
            return values.reshape(signals.shape[:-1] + values.shape[1:])

        for name, item in maps.items():
            fraction = None if item.tissue_fraction is None else in_place(item.tissue_fraction)
            maps[name] = replace(item, values=in_place(item.values), tissue_fraction=fraction)
        return maps


def _has_signal(rows: Array, gradients: GradientTable) -> Array:
    least_weighted = rows[:, gradients.bvals == gradients.bvals.min()]
    return (
        np.isfinite(rows).all(axis=1)
        & (np.nan_to_num(least_weighted).mean(axis=1) > 0)
        & ((rows > 0).mean(axis=1) > 0.5)
        & (rows.max(axis=1) > rows.min(axis=1))
    )


def _noise_rows(noise_sd: Array, shape: tuple[int, ...], volumes: Array) -> Array:
    if noise_sd.shape == shape:
        return noise_sd.reshape(-1, shape[-1])[:, volumes]
    if noise_sd.shape not in ((), shape[:-1]):
        raise ValueError(f"noise_sd must be a number or have shape {shape[:-1]} or {shape}")
    return np.broadcast_to(noise_sd, shape[:-1]).reshape(-1, 1)


def named_maps(
    values: Mapping[str, Array], metrics: Mapping[str, tuple[str, str]]
) -> dict[str, ParameterMap]:
    """The maps of ``metrics`` (name: unit and description), and the residual."""
    maps = {name: ParameterMap(values[name], *about) for name, about in metrics.items()}
    return maps | {"residual": ParameterMap(values["residual"], "1", RESIDUAL, is_metric=False)}
