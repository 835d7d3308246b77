"""The stages of a visit, and what each depends on."""

from __future__ import annotations

import importlib
from dataclasses import dataclass
from types import ModuleType

from hippo_bids.settings.general import DIFFUSION_STEPS


@dataclass(frozen=True)
class Stage:
    """A module of ``workflows.stages``.

    It cannot run without the stages in ``needs`` and waits for those in ``uses``, and for those
    in ``baseline`` of the participant's first visit. ``reads`` names its fields of the visit and
    ``steps`` its choices of ``--skip``; with its section of the settings they key its cache.
    A problem in one of ``optional_reads`` is an error too, but the stage runs without that input.
    ``demanded_by`` is an option of that section which, if given, must be honoured or refused.
    ``preloads`` are modules that are slow to import, which an idle worker may load beforehand.

    ``parts`` are further nodes, in the stage's package, which have its plan and add to its record.
    Each has a cache key of its own, without the options that it ``ignores``, and may need a
    fixed ``memory_gb`` in place of the plan's.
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
    parts: tuple[Stage, ...] = ()
    ignores: tuple[str, ...] = ()
    memory_gb: float | None = None
    preloads: tuple[str, ...] = ()

    @property
    def module(self) -> ModuleType:
        return importlib.import_module(f"hippo_bids.workflows.stages.{self.name.replace('_', '.')}")

    @property
    def nodes(self) -> tuple[Stage, ...]:
        return (*self.parts, self)


_MAP_MAKERS = ("microstructure", "tractography", "vessels", "imported")
_DIFFUSION_INPUTS = ("dwi", "dwi_is_preprocessed", "dwi_reference", "fieldmaps")
_DIFFUSION_PARTS = (
    Stage(
        "diffusion_geometry",
        "Field, motion and coregistration",
        reads=_DIFFUSION_INPUTS,
        steps=("drift", "outliers", "distortion", "motion", "slice-motion", "moving-field"),
        section="diffusion",
        ignores=("output_resolution",),
    ),
    Stage(
        "diffusion_report", "Their figures", needs=("anatomy", "diffusion_geometry"), memory_gb=0.3
    ),
)
STAGES = (
    Stage(
        "anatomy",
        "Segmentation",
        needs=(),
        reads=("reference", "t1w", "labels"),
        optional_reads=("t2w", "flair", "fine_scans"),
        section="anatomy",
        is_anatomical=True,
    ),
    Stage("overlays", "Labels on the reference", is_anatomical=True),
    Stage(
        "diffusion",
        "Diffusion correction",
        needs=("anatomy", "diffusion_geometry"),
        reads=_DIFFUSION_INPUTS,
        steps=DIFFUSION_STEPS,
        section="diffusion",
        parts=_DIFFUSION_PARTS,
        preloads=("hippo_bids.workflows.stages.diffusion.geometry",),
    ),
    Stage(
        "microstructure",
        "Microstructure",
        uses=("diffusion",),
        optional_reads=("mese",),
        section="microstructure",
        steps=("noise-floor",),
        demanded_by="models",
    ),
    Stage("tractography", "Connectivity", needs=("anatomy", "diffusion"), section="tractography"),
    Stage("vessels", "Vessels", reads=("gre",), section="vessels"),
    Stage("imported", "Imported maps", optional_reads=("maps",), is_anatomical=True),
    Stage(
        "shape",
        "Shape",
        baseline=("anatomy", "shape"),
        section="shape",
        is_anatomical=True,
        preloads=("hippo_bids.workflows.stages.shape.fitting",),
    ),
    Stage("sheet", "Folded sheet", is_anatomical=True),
    Stage(
        "unfold",
        "Unfolded maps",
        uses=("shape", "sheet", "diffusion", *_MAP_MAKERS),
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
