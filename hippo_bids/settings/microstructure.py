"""Options of the microstructure stage."""

from __future__ import annotations

from argparse import ArgumentTypeError
from dataclasses import dataclass

from hippo_bids.settings.option import option, positive_float

MODEL_NAMES = ("tensor", "dki", "noddi", "sandi", "qti")


def _diffusivity(text: str) -> float:
    value = positive_float(text)
    if not 1e-5 <= value <= 5e-3:
        raise ArgumentTypeError(f"'{text}' is not a diffusivity of water in mm²/s, such as 1.7e-3")
    return value


@dataclass(frozen=True)
class MicrostructureOptions:
    """Microstructure"""

    models: tuple[str, ...] = option(
        (),
        f"diffusion models to fit, from: {' '.join(MODEL_NAMES)} (default: all that the "
        "acquisition supports; requesting an unsupported model is an error)",
        nargs="+",
        choices=MODEL_NAMES,
        metavar="MODEL",
    )
    dki_unconstrained: bool = option(
        False, "fit DKI without constraints, so that kurtosis and diffusivity may be negative"
    )
    noddi_diffusivity: float | None = option(
        None,
        "NODDI's intrinsic diffusivity (default: 1.7e-3, or 0.16e-3 with --ex-vivo)",
        metavar="MM2/S",
        type=_diffusivity,
    )
    noddi_free_diffusivity: float | None = option(
        None,
        "NODDI's free-water diffusivity (default: 3.0e-3, or 2.0e-3 with --ex-vivo)",
        metavar="MM2/S",
        type=_diffusivity,
    )
    sandi_estimator: str = option(
        "posterior",
        "how SANDI is fitted: posterior gives posterior means, SDs and credible intervals; forest "
        "uses a random forest of 200 trees (default: posterior)",
        choices=("posterior", "forest"),
    )
