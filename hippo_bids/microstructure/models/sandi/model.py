"""SANDI: soma and neurite density imaging (Palombo et al. 2020), as Ma et al. 2025 apply it."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Self

import numpy as np

from hippo_bids.core.bibliography import cite
from hippo_bids.core.gradients import GradientTable
from hippo_bids.core.image import Array
from hippo_bids.core.notes import Note
from hippo_bids.microstructure import shells
from hippo_bids.microstructure.model import (
    DIFFUSIVITY,
    Model,
    ParameterMap,
    Selection,
    UnsupportedAcquisitionError,
    Voxels,
    named_maps,
)
from hippo_bids.microstructure.models.sandi.signal import PRIOR_SD, RANGES, sandi_signal
from hippo_bids.microstructure.powder import PowderAverage
from hippo_bids.microstructure.rician import rician_mean
from hippo_bids.settings import Settings

_METRICS = {
    "fsoma": ("1", "Soma fraction of the signal"),
    "fneurite": ("1", "Neurite fraction of the signal"),
    "fextra": ("1", "Extracellular fraction of the signal"),
    "rsoma": ("um", "Apparent soma radius"),
    "din": (DIFFUSIVITY, "Diffusivity along the neurites"),
    "de": (DIFFUSIVITY, "Extracellular diffusivity"),
}
_UNCERTAINTIES = {
    "sd": "posterior standard deviation",
    "p05": "lower end of the 90% credible interval",
    "p95": "upper end of the 90% credible interval",
}
_RESIDUAL = "Root mean square of measured minus fitted shell means, divided by the signal at b=0"
_LEAST_SHELLS = 5
_LEAST_HIGH_BVAL = 3000.0
_LEAST_DIRECTIONS = 6
_LONGEST_DIFFUSION_TIME_S = 0.025
_LEAST_NOISE = 1e-4
_UNDETERMINED_SHARE_OF_PRIOR = 0.7


@dataclass(frozen=True)
class Sandi(Model):
    """Soma and neurite density imaging (SANDI), from the spherical means of all linear shells.

    The gradient table must have the pulse timing. The maps are the signal fractions ``fsoma``,
    ``fneurite`` and ``fextra``, the radius ``rsoma`` in µm, and ``din`` and ``de`` in mm²/s.

    Parameters
    ----------
    estimator
        "posterior" gives the posterior mean of each parameter P, with its SD and 90% credible
        interval as ``P_sd``, ``P_p05`` and ``P_p95``. "forest" uses a random forest.
    ex_vivo
        Whether the tissue is fixed. It only adds a warning, as the priors are for living tissue.
    seed
        The random seed of the forest's training.
    cache_dir
        A folder in which trained forests are kept, or None to train anew each time.

    References
    ----------
    Palombo et al. 2020, NeuroImage 215:116835, as applied by Ma et al. 2025, Aging Cell.
    """

    estimator: str = "posterior"
    ex_vivo: bool = False
    seed: int = field(default=0, repr=False)
    cache_dir: Path | None = field(default=None, repr=False)

    name = "sandi"
    title = "SANDI"
    references = (cite("palombo2020"),)

    def __post_init__(self) -> None:
        if self.estimator not in ("posterior", "forest"):
            raise ValueError(f"estimator must be 'posterior' or 'forest', not {self.estimator!r}")

    @classmethod
    def from_settings(cls, settings: Settings) -> Self:
        steps, forests = settings.steps, settings.work_dir / "sandi-forests"
        return cls(
            settings.microstructure.sandi_estimator, steps.ex_vivo, steps.random_seed, forests
        )

    def describe(self) -> str:
        is_forest = self.estimator == "forest"
        how = "by a random forest of 200 trees" if is_forest else "as posterior means"
        return (
            "SANDI's parameters (uniform priors: radius 1–12 µm, diffusivities 0.25–3 µm²/ms; soma "
            f"diffusivity 3 µm²/ms) were estimated {how} from spherical means under Rician noise"
        )

    def select(self, gradients: GradientTable) -> Selection:
        usable = [
            shell
            for shell in gradients.shells()
            if gradients.is_linear[shell.volumes].all()
            and len(shell.volumes) >= (_LEAST_DIRECTIONS if shell.bval > shells.WEAK_BVAL else 3)
        ]
        if (
            len(usable) < _LEAST_SHELLS
            or usable[-1].bval * shells.BVAL_TOLERANCE < _LEAST_HIGH_BVAL
            or not gradients.is_b0.any()
        ):
            raise UnsupportedAcquisitionError(
                f"SANDI needs b=0 and {_LEAST_SHELLS} linear shells of {_LEAST_DIRECTIONS} or more "
                f"directions that reach b = {_LEAST_HIGH_BVAL:.0f}; the data have "
                f"{shells.describe_shells(gradients)}",
                "Put any further shells in the same session's dwi folder",
            )
        weighted = np.concatenate([shell.volumes for shell in usable])
        big_delta, small_delta = gradients.big_delta_s[weighted], gradients.small_delta_s[weighted]
        if not np.all((small_delta > 0) & (small_delta <= big_delta)):
            is_missing = np.isnan(big_delta + small_delta).any()
            fault = "is not given" if is_missing else "does not have 0 < δ ≤ Δ"
            raise UnsupportedAcquisitionError(
                f"SANDI needs the pulse timing, which {fault}",
                "Set BigDelta and SmallDelta (seconds) in the DWI sidecars, or pass --big-delta "
                "and --small-delta (ms)",
            )
        warnings = []
        if (longest := np.max(big_delta - small_delta / 3)) > _LONGEST_DIFFUSION_TIME_S:
            warnings.append(
                "SANDI assumes no exchange between compartments, which holds up to about 20 ms; "
                f"the diffusion time is {longest * 1e3:.0f} ms, so fneurite is too low and the "
                "soma measures are biased."
            )
        if self.ex_vivo:
            warnings.append(
                "SANDI keeps its in vivo diffusivities (3 µm²/ms in somas, at least 0.25 outside), "
                "so in fixed tissue rsoma and the fractions are biased."
            )
        volumes = np.sort(np.concatenate([np.flatnonzero(gradients.is_b0), weighted]))
        return Selection(
            volumes, tuple(Note("warning", text, code="model-biased") for text in warnings)
        )

    def signal(self, gradients: GradientTable, parameters: Mapping[str, Array]) -> Array:
        """Predict the noise-free signal.

        Parameters
        ----------
        gradients
            The acquisition, one row for each volume.
        parameters
            ``fsoma``, ``fneurite``, ``rsoma`` (µm), ``din`` and ``de`` (mm²/s), each of shape
            (voxels,). With ``direction`` (voxels, 3) and ``od``, the neurites follow a Watson
            distribution; otherwise the result is the spherical mean.

        Returns
        -------
        Array
            S/S0, shape (voxels, volumes).
        """
        return sandi_signal(gradients, parameters)

    def remarks(self, maps: Mapping[str, ParameterMap], noise_is_known: bool) -> list[Note]:
        notes = []
        if not noise_is_known:
            text = (
                "The raw noise level is unknown, so SANDI estimates it from the residuals within "
                "the lower shells. After denoising or interpolation that is too low: fneurite is "
                "then too high and the posterior SDs too small."
            )
            notes.append(Note("assumed", text))
        if self.estimator == "posterior":
            shares = {
                name: np.nanmedian(maps[f"{name}_sd"].values) / prior_sd
                for name, prior_sd in zip(RANGES, PRIOR_SD, strict=True)
            }
            text = "SANDI's median posterior SD, as a fraction of the prior SD: " + ", ".join(
                f"{name} {share:.0%}" for name, share in shares.items()
            )
            notes.append(Note("info", text + "."))
            if vague := [n for n, share in shares.items() if share > _UNDETERMINED_SHARE_OF_PRIOR]:
                text = (
                    f"These data say little about SANDI's {', '.join(vague)}: the prior dominates."
                )
                notes.append(Note("warning", text, code="model-underdetermined"))
        return notes

    def estimate(self, voxels: Voxels) -> dict[str, ParameterMap]:
        powder = PowderAverage(voxels.gradients)

        def average(signals: Array, noise_sd: Array | None = None) -> dict[str, Array]:
            if noise_sd is None:
                noise_sd = np.broadcast_to(powder.scatter(signals), signals.shape)
            s0 = signals[:, powder.members[0]].mean(axis=1, keepdims=True)
            noise = np.maximum(powder.noise_of_shells(noise_sd) / s0, _LEAST_NOISE)
            return {"means": powder.means(signals / s0, noise), "noise": noise}

        known_noise = () if voxels.noise_sd is None else (voxels.noise_sd,)
        averages = voxels.in_chunks(average, *known_noise)
        by_shell = Voxels(averages["means"], powder.table, averages["noise"], voxels.threads)
        if self.estimator == "forest":
            values = self._predict(by_shell, powder.counts, averages["noise"])
        else:
            from hippo_bids.microstructure.models.sandi.posterior import Posterior  # loads numba

            posterior = Posterior(powder.table, powder.counts)
            values = by_shell.in_chunks(posterior.summarise, averages["noise"])

        means = dict(zip(RANGES, values["mean"].T, strict=True))
        decays = by_shell.signals[:, powder.table.bvals.argmax()] < 1
        decays &= np.isfinite(values["mean"]).all(axis=1)
        maps = named_maps(
            means | {"residual": np.where(decays, values["residual"], np.nan)}, _METRICS
        )
        maps["residual"] = replace(maps["residual"], description=_RESIDUAL)
        for label, meaning in _UNCERTAINTIES.items():
            for column, (name, (unit, description)) in enumerate(_METRICS.items()):
                if label in values:
                    maps[f"{name}_{label}"] = ParameterMap(
                        values[label][:, column], unit, f"{description}: {meaning}", is_metric=False
                    )
        return maps

    def _predict(self, by_shell: Voxels, counts: Array, noise_sd: Array) -> dict[str, Array]:
        from hippo_bids.microstructure.models.sandi.forest import trained_forest

        if not len(noise_sd):
            return {"mean": np.empty((0, len(RANGES))), "residual": np.empty(0)}
        table, typical_noise = by_shell.gradients, np.median(noise_sd, axis=0)
        forest = trained_forest(
            table, counts, typical_noise, self.seed, self.cache_dir, by_shell.threads
        )

        def predict(means: Array, noise: Array) -> dict[str, Array]:
            mean = forest.predict(means)
            clean = sandi_signal(table, dict(zip(RANGES, mean.T, strict=True)))
            errors = means - rician_mean(clean / noise) * noise
            return {"mean": mean, "residual": np.sqrt(np.mean(errors**2, axis=1))}

        return by_shell.in_chunks(predict, noise_sd)
