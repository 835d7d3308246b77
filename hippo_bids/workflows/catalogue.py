"""The stages of a visit, and what each depends on."""

from __future__ import annotations

import importlib
from dataclasses import dataclass
from types import ModuleType


@dataclass(frozen=True)
class Stage:
    """A module of ``workflows.stages``.

    It cannot run without the stages in ``needs`` and waits for those in ``uses``, and for those
    in ``baseline`` of the participant's first visit. ``reads`` names its fields of the visit and
    ``steps`` its choices of ``--skip``; with its section of the settings they key its cache.
    A problem in one of ``optional_reads`` is an error too, but the stage runs without that input.
    ``demanded_by`` is an option of that section which, if given, must be honoured or refused.
    """

    name: str
    title: str
    needs: tuple[str, ...] = ("anatomy",)
    uses: tuple[str, ...] = ()
    baseline: tuple[str, ...] = ()
    reads: tuple[str, ...] = ()
    optional_reads: tuple[str, ...] = ()
    steps: tuple[str, ...] = ()
    section: str | None = None
    demanded_by: str | None = None
    is_anatomical: bool = False

    @property
    def module(self) -> ModuleType:
        return importlib.import_module(f"hippo_bids.workflows.stages.{self.name}")


_MAP_MAKERS = ("microstructure", "tractography", "vessels")
STAGES = (
    Stage(
        "anatomy",
        "Segmentation",
        needs=(),
        reads=("reference", "t1w", "labels"),
        optional_reads=("t2w",),
        is_anatomical=True,
    ),
    Stage("overlays", "Labels on the reference", is_anatomical=True),
    Stage(
        "diffusion",
        "Diffusion correction",
        reads=("dwi", "dwi_is_preprocessed", "dwi_reference", "fieldmaps"),
        steps=("denoise", "unring", "distortion", "motion", "super-resolution"),
        section="diffusion",
    ),
    Stage(
        "microstructure",
        "Microstructure",
        uses=("diffusion",),
        optional_reads=("mese",),
        section="microstructure",
        demanded_by="models",
    ),
    Stage("tractography", "Connectivity", needs=("anatomy", "diffusion"), section="tractography"),
    Stage("vessels", "Vessels", reads=("gre",), section="vessels"),
    Stage("shape", "Shape", baseline=("anatomy", "shape"), section="shape", is_anatomical=True),
    Stage(
        "unfold",
        "Unfolded maps",
        uses=("shape", "diffusion", *_MAP_MAKERS),
        reads=("hippunfold",),
        section="shape",
        is_anatomical=True,
    ),
    Stage(
        "spaces",
        "Template spaces",
        uses=("diffusion", *_MAP_MAKERS),
        section="spaces",
        demanded_by="output_spaces",
        is_anatomical=True,
    ),
    Stage("measures", "Regional measures", uses=("diffusion", *_MAP_MAKERS), is_anatomical=True),
)
