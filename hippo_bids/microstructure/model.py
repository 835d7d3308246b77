"""The interface of a diffusion model, and the fitting procedure that all models share."""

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
RESIDUAL = "Root mean square of measured minus fitted signal, divided by the fitted signal at b=0"
# Small enough for the processor's cache, and fixed, so that threads cannot change a result.
_CHUNK_VOXELS = 512


class UnsupportedAcquisitionError(HippoBidsError):
    """Raised when an acquisition lacks what a model needs.

    Parameters
    ----------
    cause
        What is missing, as a sentence without its full stop.
    remedy
        How to supply it, likewise.
    """

    def __init__(self, cause: str, remedy: str) -> None:
        super().__init__(cause, remedy)
        self.cause, self.remedy = cause, remedy

    def __str__(self) -> str:
        return f"{self.cause}. {self.remedy}."


@dataclass(frozen=True, eq=False)
class Selection:
    """The volumes that a model is fitted to.

    Attributes
    ----------
    volumes
        Their indices in the gradient table, shape (n,).
    notes
        Any warnings about this choice.
    """

    volumes: Array
    notes: tuple[Note, ...] = ()


@dataclass(frozen=True, eq=False)
class ParameterMap:
    """One fitted parameter in every voxel.

    Attributes
    ----------
    values
        The shape of the signals without their last axis, followed by one axis for a vector. Voxels
        that could not be fitted are NaN.
    unit
        The unit of ``values``, such as "mm^2/s", or "1" for none.
    description
        A line for the sidecar.
    is_metric
        Whether this is a tissue property that is summarised by region.
    metadata
        Further keys for the sidecar.
    tissue_fraction
        For a property of the tissue alone, the tissue's signal fraction (0 to 1) in each voxel, by
        which regional means can be weighted.
    """

    values: Array
    unit: str
    description: str
    is_metric: bool = True
    metadata: Mapping[str, Any] = field(default_factory=dict)
    tissue_fraction: Array | None = None


@dataclass(frozen=True, eq=False)
class Voxels:
    """The data that :meth:`Model.estimate` is given.

    Attributes
    ----------
    signals
        Finite signals of the selected volumes, shape (voxels, volumes).
    gradients
        The rows of those volumes.
    noise_sd
        The Gaussian noise's SD in the shape and units of ``signals``, or None if it is unknown.
    threads
        The number of threads that :meth:`in_chunks` may use.
    """

    signals: Array
    gradients: GradientTable
    noise_sd: Array | None = None
    threads: int = 1

    def without_floor(self, design: CumulantDesign) -> Voxels:
        """Subtract the Rician bias that a log-linear fit predicts.

        Parameters
        ----------
        design
            The design of that fit.

        Returns
        -------
        Voxels
            The corrected voxels, or these if the noise level is unknown.
        """
        if self.noise_sd is None:
            return self

        def correct(signals: Array, noise_sd: Array) -> dict[str, Array]:
            return {"signals": design.without_floor(signals, noise_sd)}

        return replace(self, signals=self.in_chunks(correct, self.noise_sd)["signals"])

    def in_chunks(
        self, work: Callable[..., Mapping[str, Array]], *per_voxel: Array
    ) -> dict[str, Array]:
        """Call ``work(signals, *per_voxel)`` on blocks of voxels, in threads.

        Parameters
        ----------
        work
            Returns arrays by name, each with one row per voxel of its block.
        per_voxel
            Further arrays of shape (voxels, ...).

        Returns
        -------
        dict of str to Array
            The blocks' results, joined.
        """

        def one_chunk(start: int) -> Mapping[str, Array]:
            blocks = (array[start : start + _CHUNK_VOXELS] for array in (self.signals, *per_voxel))
            with np.errstate(all="ignore"):  # what cannot be fitted ends as NaN
                return work(*(np.array(block, dtype=float, order="C") for block in blocks))

        starts = range(0, max(len(self.signals), 1), _CHUNK_VOXELS)
        with threadpool_limits(1, "blas"):
            chunks = list(ordered_map(one_chunk, starts, self.threads))
        return {name: np.concatenate([chunk[name] for chunk in chunks]) for name in chunks[0]}


class Model(ABC):
    """The base class of diffusion models.

    Subclasses are frozen dataclasses whose fields are their settings. Call :meth:`fit` to use one.

    Attributes
    ----------
    name
        The model's name in file names and in ``--models``.
    title
        Its name in reports.
    references
        The papers that its methods sentence cites.
    holds_noise_floor
        True if the Rician noise floor is part of the fitted signal, and False if it is subtracted
        before the fit.
    """

    name: ClassVar[str]
    title: ClassVar[str]
    references: ClassVar[tuple[str, ...]]
    holds_noise_floor: ClassVar[bool] = True

    @classmethod
    def from_settings(cls, settings: Settings) -> Self:
        """Make the model with the options of the command line.

        Parameters
        ----------
        settings
            The settings of the run.

        Returns
        -------
        Model
            The configured model.
        """
        return cls()

    @abstractmethod
    def select(self, gradients: GradientTable) -> Selection:
        """Choose the volumes to fit.

        Parameters
        ----------
        gradients
            The acquisition, one row for each volume.

        Returns
        -------
        Selection
            Their indices, with any warnings.

        Raises
        ------
        UnsupportedAcquisitionError
            If the acquisition does not determine the model.
        """

    @abstractmethod
    def signal(self, gradients: GradientTable, parameters: Mapping[str, Array]) -> Array:
        """Predict the noise-free signal.

        Parameters
        ----------
        gradients
            The acquisition, one row for each volume.
        parameters
            The tissue parameters of each voxel, by name.

        Returns
        -------
        Array
            S/S0, shape (voxels, volumes).
        """

    @abstractmethod
    def estimate(self, voxels: Voxels) -> dict[str, ParameterMap]:
        """Fit the model to voxels that :meth:`fit` has found usable.

        Parameters
        ----------
        voxels
            Their signals and noise levels.

        Returns
        -------
        dict of str to ParameterMap
            The maps, each of shape (voxels, ...), including ``residual``.
        """

    @abstractmethod
    def describe(self) -> str:
        """How the model is fitted, for a methods section: a sentence without its full stop."""

    def remarks(self, maps: Mapping[str, ParameterMap], noise_is_known: bool) -> list[Note]:
        """Comment on a finished fit.

        Parameters
        ----------
        maps
            The result of :meth:`fit`.
        noise_is_known
            Whether the fit was given a noise level.

        Returns
        -------
        list of Note
            What the report should say about it.
        """
        return []

    def fit(
        self,
        signals: Array,
        gradients: GradientTable,
        noise_sd: Array | float | None = None,
        threads: int = 1,
    ) -> dict[str, ParameterMap]:
        """Fit the model to every voxel.

        Parameters
        ----------
        signals
            Magnitude signals of shape (..., volumes), in any unit.
        gradients
            The acquisition, one row for each volume. The model chooses the volumes that it needs.
        noise_sd
            The SD of the raw data's Gaussian noise in the units of ``signals``: one number, shape
            (...), or shape (..., volumes). With it, the Rician noise floor is accounted for.
        threads
            The number of threads, which does not change the result.

        Returns
        -------
        dict of str to ParameterMap
            The model's maps, each of shape (...), and ``residual``, the RMS residual over S0.
            Voxels that cannot be fitted are NaN in every map.

        Raises
        ------
        UnsupportedAcquisitionError
            If the acquisition does not determine the model.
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
