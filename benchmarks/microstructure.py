"""Accuracy and speed of the diffusion models beside DIPY and AMICO.

    python benchmarks/microstructure.py [linear] [noddi] [sandi] [forest] [real]

Without arguments it runs all parts; `forest` trains two forests, which takes minutes.
"""

from __future__ import annotations

import tempfile
from collections.abc import Mapping
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
from common import Rows, chosen_parts, real_data, show, timed
from microstructure_amico import Amico
from threadpoolctl import threadpool_limits

from hippo_bids.core.gradients import GradientTable
from hippo_bids.core.image import Array
from hippo_bids.microstructure import Dki, Model, Noddi, Qti, Sandi, Tensor
from hippo_bids.microstructure.models.sandi.signal import RANGES
from hippo_bids.simulate.microstructure import voxels as phantoms
from hippo_bids.simulate.microstructure.samples import genu, liquid_crystal
from hippo_bids.simulate.protocols import reference_protocol

THREADS = 2
VOXELS = 6000
SNRS = (20, 50)


def ours(
    model: Model, signals: Array, gradients: GradientTable, noise_sd: float | None = None
) -> tuple[dict[str, Array], float]:
    """The maps and the seconds, with the kernels already compiled."""
    if getattr(model, "estimator", "") != "forest":
        model.fit(signals[:4], gradients, noise_sd)
    maps, seconds = timed(lambda: model.fit(signals, gradients, noise_sd, THREADS))
    return {name: item.values for name, item in maps.items()}, seconds


def rmse(estimates: Mapping[str, Array], truth: Mapping[str, Array], name: str) -> float:
    """A voxel that was not fitted counts as the worst of those that were."""
    errors = np.abs(estimates[name] - truth[name])
    return float(np.sqrt(np.mean(np.nan_to_num(errors, nan=np.nanmax(errors)) ** 2)))


def speed_row(label: str, seconds: float, peer_seconds: float, target: str) -> tuple[Any, ...]:
    rates = f"{VOXELS / seconds:.0f} against {VOXELS / peer_seconds:.0f} voxels/s"
    return f"{label}: speed ratio", peer_seconds / seconds, target, rates


def linear_models(generator: np.random.Generator) -> Rows:
    reference, mixed = reference_protocol(), phantoms.linear_spherical_protocol()
    tissue = Noddi().signal(reference, phantoms.noddi_voxels(VOXELS, generator))
    mixtures = phantoms.tensor_mixtures(VOXELS, generator)
    exact = phantoms.mixture_signal(mixed, mixtures)
    for model, clean, gradients, target in [
        (Tensor(), tissue, reference, ""),
        (Dki(constrained=False), tissue, reference, ">= 10"),
        (Qti(), exact, mixed, ">= 10"),
    ]:
        volumes = model.select(gradients).volumes
        signals = phantoms.add_rician_noise(clean[:, volumes], 1 / 50, generator)
        table = gradients.select(volumes)
        maps, seconds = ours(model, signals, table)
        peer, peer_seconds = timed(partial(phantoms.dipy_maps, model.name, signals, table))
        if model.name == "dki":
            sample = phantoms.dipy_maps("dki", signals[:1000], table, by_quadrature=True)
            for name in ("mk", "rk"):
                largest = float(np.abs(maps[name][:1000] / sample[name] - 1).max())
                yield (
                    f"dki {name}: largest relative difference from quadrature",
                    largest,
                    "<= 0.001",
                )
        for name, values in peer.items():
            errors = np.abs(maps[name] / values - 1)
            apart = f"NaN in one only: {np.sum(np.isnan(maps[name]) != np.isnan(values))}"
            spread = (
                f"median {np.nanmedian(errors):.0e}, {np.mean(errors > 1e-3):.0%} over; {apart}"
            )
            label = f"{model.name} {name}: largest relative difference from DIPY"
            yield label, float(np.nanmax(errors)), "<= 0.001", spread
        yield speed_row(f"{model.name} / DIPY", seconds, peer_seconds, target)
        if model.name == "dki":
            seconds = ours(Dki(), signals, table)[1]
            yield speed_row("constrained dki / DIPY's unconstrained", seconds, peer_seconds, "")

    truth = phantoms.mixture_moments(mixtures)
    for label, signals, target in [
        ("second-order signal", Qti().signal(mixed, truth), "<= 0.02"),
        ("exact mixture", exact, ""),
    ]:
        maps = ours(Qti(), signals, mixed)[0]
        for name in ("ufa", "cmd"):
            errors = maps[name] - truth[name]
            detail = f"mean error {errors.mean():.2g}"
            yield f"qti {name}, {label}: largest error", float(np.abs(errors).max()), target, detail


def noddi(generator: np.random.Generator, amico: Amico) -> Rows:
    gradients = reference_protocol()
    gradients = gradients.select(Noddi().select(gradients).volumes)
    differences = [
        Noddi().signal(gradients, {"icvf": icvf, "isovf": 0, "od": od, "direction": [0, 0, 1]})
        - amico.noddi_signal(gradients, icvf, od)
        for icvf, od in [(0.3, 0.6), (0.5, 0.3), (0.7, 0.1)]
    ]
    yield "noddi signal: largest difference from AMICO's", float(np.abs(differences).max())
    truth = phantoms.noddi_voxels(VOXELS, generator)
    clean = Noddi().signal(gradients, truth)
    for snr in SNRS:
        signals = phantoms.add_rician_noise(clean, 1 / snr, generator)
        maps, seconds = ours(Noddi(), signals, gradients, 1 / snr)
        blind = ours(Noddi(), signals, gradients)[0]
        peer, peer_seconds = amico.fit("NODDI", signals, gradients)
        for name in peer:
            target = f"<= {rmse(peer, truth, name):.4g} (AMICO)"
            detail = f"{rmse(blind, truth, name):.4g} without the noise level"
            yield f"noddi {name}, SNR {snr}: RMSE", rmse(maps, truth, name), target, detail
        yield speed_row(f"noddi / AMICO, SNR {snr}", seconds, peer_seconds, ">= 5")


def sandi(generator: np.random.Generator, amico: Amico | None, with_forest: bool) -> Rows:
    gradients = reference_protocol()
    if amico:
        soma = {"fsoma": 1, "fneurite": 0, "din": 1e-3, "de": 1e-3}
        differences = [
            Sandi().signal(gradients, soma | {"rsoma": r}) - amico.soma_signal(gradients, r)
            for r in (2.0, 6.0, 12.0)
        ]
        yield "soma signal: largest difference from AMICO's", float(np.abs(differences).max())
    truth = phantoms.sandi_voxels(VOXELS, generator)
    clean = Sandi().signal(gradients, truth)
    for snr in SNRS:
        signals = phantoms.add_rician_noise(clean, 1 / snr, generator)
        maps, seconds = ours(Sandi(), signals, gradients, 1 / snr)
        yield f"sandi, SNR {snr}: voxels/s", round(VOXELS / seconds)
        peers = {}
        if amico:
            peers["AMICO"] = amico.fit("SANDI", signals, gradients)[0]
        if with_forest:
            peers["forest"], forest_seconds = ours(Sandi("forest"), signals, gradients, 1 / snr)
            yield speed_row(f"sandi / forest with training, SNR {snr}", seconds, forest_seconds, "")
        for name in RANGES:
            targets = [f"<= {rmse(peer, truth, name):.4g} ({key})" for key, peer in peers.items()]
            covered = (maps[f"{name}_p05"] <= truth[name]) & (truth[name] <= maps[f"{name}_p95"])
            detail = f"90% interval covers {covered.mean():.1%} (85-95%)"
            yield (
                f"sandi {name}, SNR {snr}: RMSE",
                rmse(maps, truth, name),
                ", ".join(targets),
                detail,
            )


def real_voxels(folder: Path) -> Rows:
    fits = [("liquid crystal qti", Qti().fit(*liquid_crystal(folder)))]
    fits += [(f"genu {m.name}", m.fit(*genu(folder))) for m in (Tensor(), Dki(), Noddi(), Sandi())]
    for label, maps in fits:
        medians = [f"{n} {np.nanmedian(m.values):.3g}" for n, m in maps.items() if m.is_metric]
        yield label, ", ".join(medians)


def main(parts: list[str]) -> None:
    # DIPY's small matrices are faster on one BLAS thread than on two.
    with tempfile.TemporaryDirectory() as folder, threadpool_limits(1, "blas"):
        amico = Amico(Path(folder), THREADS) if find_spec("amico") else None
        if amico is None:
            print("Without AMICO (pip install dmri-amico), its comparisons are skipped.")
        if "linear" in parts:
            show(linear_models(np.random.default_rng(1)))
        if "noddi" in parts and amico:
            show(noddi(np.random.default_rng(2), amico))
        if "sandi" in parts or "forest" in parts:
            show(sandi(np.random.default_rng(3), amico, "forest" in parts))
        if "real" in parts:
            show(real_voxels(real_data()))


if __name__ == "__main__":
    main(chosen_parts(["linear", "noddi", "sandi", "forest", "real"]))
