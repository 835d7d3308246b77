"""AMICO as a peer, at its default settings (pip install dmri-amico)."""

from __future__ import annotations

import os
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np
from common import timed

from hippo_bids.core.gradients import GradientTable
from hippo_bids.core.image import Array
from hippo_bids.simulate.microstructure.samples import GYROMAGNETIC_RATIO

_DIRECTIONS = 500
# Our names of AMICO's maps, in its order, and the factors to our units.
_MAPS = {
    "NODDI": {"icvf": 1, "od": 1, "isovf": 1},
    "SANDI": {"fsoma": 1, "fneurite": 1, "fextra": 1, "rsoma": 1, "din": 1e-3, "de": 1e-3},
}


def scheme_table(gradients: GradientTable) -> Array:
    big, small = gradients.big_delta_s, gradients.small_delta_s
    strength = np.sqrt(gradients.bvals * 1e6 / (big - small / 3)) / (GYROMAGNETIC_RATIO * small)
    return np.column_stack([gradients.directions, strength, big, small, np.full(len(big), 0.05)])


class Amico:
    """Keeps its kernels in ``folder``, and leaves their preparation out of the time."""

    def __init__(self, folder: Path, threads: int) -> None:
        os.environ["DIPY_HOME"] = str(folder)
        import amico

        amico.set_verbose(0)
        self._amico, self._folder, self._threads = amico, folder, threads

    def fit(self, model: str, signals: Array, gradients: GradientTable) -> tuple[Any, float]:
        directions = 1 if model == "SANDI" else _DIRECTIONS
        self._amico.lut.precompute_rotation_matrices(12, directions)
        image = nib.Nifti1Image(signals[:, None, None, :].astype(np.float32), np.eye(4))
        nib.save(image, self._folder / "DWI.nii")
        np.savetxt(self._folder / "DWI.scheme", scheme_table(gradients))
        evaluation = self._amico.Evaluation(str(self._folder))
        evaluation.set_config("nthreads", self._threads)
        evaluation.set_config("doDirectionalAverage", model == "SANDI")
        evaluation.load_data()
        evaluation.set_model(model)
        evaluation.generate_kernels(ndirs=directions)
        evaluation.load_kernels()
        _, seconds = timed(evaluation.fit)
        columns = evaluation.RESULTS["MAPs"][:, 0, 0].T
        names = _MAPS[model].items()
        return {n: v * scale for (n, scale), v in zip(names, columns, strict=True)}, seconds

    def noddi_signal(self, gradients: GradientTable, icvf: float, dispersion: float) -> Array:
        """Of tissue along z, without free water."""
        synthesis, scheme = self._amico.synthesis, self._scheme(gradients)
        kappa = 1 / np.tan(dispersion * np.pi / 2)
        intra = synthesis.NODDIIntraCellular(scheme).get_signal(1.7e-3, kappa)
        extra = synthesis.NODDIExtraCellular(scheme).get_signal(1.7e-3, kappa, icvf)
        return icvf * intra + (1 - icvf) * extra

    def soma_signal(self, gradients: GradientTable, radius_um: float) -> Array:
        sphere = self._amico.synthesis.SphereGPD(self._scheme(gradients))
        return sphere.get_signal(3e-3, radius_um * 1e-6)

    def _scheme(self, gradients: GradientTable) -> Any:
        return self._amico.scheme.Scheme(scheme_table(gradients))
