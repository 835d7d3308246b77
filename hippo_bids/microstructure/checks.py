"""The notes on differing echo times and on the quality of a fit."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from hippo_bids.core.gradients import GradientTable, echo_time_groups
from hippo_bids.core.image import Array
from hippo_bids.core.notes import Note
from hippo_bids.microstructure.box_voxels import BoxVoxels
from hippo_bids.microstructure.model import Model, ParameterMap
from hippo_bids.microstructure.relaxation import each_echo_time_has_b0


def judge_echo_times(gradients: GradientTable, has_t2: bool) -> list[Note]:
    groups = echo_time_groups(gradients)
    if len(groups) < 2:
        return []
    times = ", ".join(f"{gradients.echo_time_s[group].mean() * 1e3:.1f}" for group in groups)
    text = f"The diffusion series have different echo times ({times} ms)"
    if has_t2:
        return [Note("info", f"{text}; the T2 map is used to rescale them to the shortest.")]
    if each_echo_time_has_b0(gradients):
        if sum(not gradients.is_b0[group].all() for group in groups) < 2:
            return [Note("info", f"{text}, but all diffusion-weighted volumes share one.")]
        bias = (
            "Each is scaled by its own b=0 images, but compartments with a long T2 contribute "
            "more at longer echo times, so kurtosis, µFA and the NODDI and SANDI fractions are "
            "biased"
        )
    else:
        bias = (
            "Some have no b=0 image of their own, so T2 decay is mistaken for diffusion: "
            "diffusivities, kurtosis, µFA and the NODDI and SANDI fractions are biased"
        )
    remedy = "Add anat/*_MESE.nii.gz for a T2 map"
    return [
        Note(
            "warning",
            f"{text}, and there is no T2 map. {bias}. {remedy}.",
            code="echo-times-differ",
        )
    ]


_PLAUSIBLE_MD_MM2_S = {False: (0.25e-3, 2.0e-3), True: (0.03e-3, 1.2e-3)}

_WARN_UNFITTED_SHARE = 0.05
_FLAG_UNFITTED_SHARE = 0.5
_MOST_RESIDUAL_OVER_NOISE = 2.5
# As fractions of the b=0 signal: the residual that any model leaves of noise-free data, and the
# limit if the noise level is unknown.
_HARMLESS_RESIDUAL, _MOST_RESIDUAL = 0.02, 0.1


def _judge_diffusivity(md: Array, ex_vivo: bool) -> list[Note]:
    low, high = _PLAUSIBLE_MD_MM2_S[ex_vivo]
    if low < (median := np.nanmedian(md)) < high:
        return []
    text = (
        f"The median MD, {median:.2e} mm²/s, is outside the {low:.2e} to {high:.2e} of tissue. "
        "Check the coregistration, that the b-values are in s/mm², and that --ex-vivo is given "
        "for fixed tissue only."
    )
    return [Note("warning", text, code="diffusivity-implausible")]


def residual_over_noise(model: Model, voxels: BoxVoxels, residual: Array) -> float | None:
    """The median over the labelled voxels of the fit's RMS residual, in units of the raw noise."""
    inside = voxels.place.labelled & np.isfinite(residual)
    if voxels.noise_sd is None or not inside.any():
        return None
    gradients = voxels.box.gradients
    volumes = model.select(gradients).volumes
    least = volumes[gradients.bvals[volumes] == gradients.bvals[volumes].min()]
    signal = voxels.signals[:, least].mean(axis=1)
    noise_sd = voxels.noise_sd.reshape(len(signal), -1).mean(axis=1)
    return float(np.median((residual * signal / noise_sd)[inside]))


def _judge_residual(model: Model, voxels: BoxVoxels, residual: Array) -> list[Note]:
    ratio = residual_over_noise(model, voxels, residual)
    share = float(np.nanmedian(residual[voxels.place.labelled]))
    if ratio is None:
        is_poor, noise = share > _MOST_RESIDUAL, ""
    else:
        is_poor = ratio > _MOST_RESIDUAL_OVER_NOISE and share > _HARMLESS_RESIDUAL
        noise = f" and {ratio:.1f} times the noise"
    text = (
        f"{model.title} does not fit the data: its residual is {share:.1%} of the b=0 "
        f"signal{noise}. Check that the gradient table is in the order of the volumes, and look at "
        "the series."
    )
    return [Note("flag", text, code="model-misfit", model=model.name)] if is_poor else []


def judge_fit(
    model: Model, voxels: BoxVoxels, maps: Mapping[str, ParameterMap], ex_vivo: bool
) -> list[Note]:
    """The model's remarks on the labelled voxels that it could fit."""
    inside = voxels.place.labelled & np.isfinite(maps["residual"].values)
    if not inside.any():
        return []
    labelled = {name: replace(item, values=item.values[inside]) for name, item in maps.items()}
    notes = model.remarks(labelled, voxels.noise_sd is not None)
    notes += _judge_residual(model, voxels, maps["residual"].values)
    if model.name == "tensor":
        notes += _judge_diffusivity(labelled["md"].values, ex_vivo)
    return notes


@dataclass(frozen=True)
class FitCounts:
    """Of ``total`` labelled voxels in the field of view, those ``unfitted`` in each map."""

    total: int
    unfitted: Mapping[str, int]
    metrics: tuple[str, ...]
    median_residual: float | None

    @classmethod
    def of(cls, maps: Mapping[str, ParameterMap], counted: Array) -> FitCounts:
        unfitted = {}
        for name, item in maps.items():
            is_missing = np.isnan(item.values[counted])
            unfitted[name] = int(is_missing.any(axis=tuple(range(1, is_missing.ndim))).sum())
        metrics = tuple(name for name, item in maps.items() if item.is_metric)
        residuals = maps["residual"].values[counted]
        median = float(np.nanmedian(residuals)) if np.isfinite(residuals).any() else None
        return cls(int(counted.sum()), unfitted, metrics, median)

    @property
    def unfitted_fraction(self) -> float | None:
        """The fraction of voxels that were not fitted, in the worst of the metrics."""
        return (
            max(map(self.unfitted.__getitem__, self.metrics)) / self.total if self.total else None
        )

    def judge(self, title: str) -> list[Note]:
        if self.unfitted_fraction is None:
            text = f"{title}: no labelled voxel is in the field of view."
            return [Note("warning", text, code="outside-field-of-view")]
        if not self.unfitted_fraction:
            return []
        unfitted = {name: self.unfitted[name] for name in self.metrics}
        counts = ", ".join(f"{count} in {name}" for name, count in unfitted.items() if count)
        if len(set(unfitted.values())) == 1:
            counts = f"{max(unfitted.values())} in every map"
        text = (
            f"{title}: of {self.total} labelled voxels, some could not be fitted ({counts}). They "
            "are NaN and left out of the regional means."
        )
        if min(unfitted.values()) > _FLAG_UNFITTED_SHARE * self.total:
            text += " Check that the labels lie on the images' signal."
            return [Note("flag", text, code="unfitted-voxels")]
        is_many = self.unfitted_fraction > _WARN_UNFITTED_SHARE
        return [Note("warning" if is_many else "info", text, code="unfitted-voxels")]
