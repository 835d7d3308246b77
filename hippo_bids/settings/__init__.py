"""Everything that the command line can set, as one frozen object. Standard library only."""

from __future__ import annotations

from dataclasses import dataclass, field
from pathlib import Path

from hippo_bids.settings.anatomy import AnatomyOptions
from hippo_bids.settings.diffusion import DiffusionOptions
from hippo_bids.settings.general import ExecutionOptions, InputOptions, StepOptions
from hippo_bids.settings.group import GroupOptions
from hippo_bids.settings.microstructure import MicrostructureOptions
from hippo_bids.settings.shape import ShapeOptions
from hippo_bids.settings.spaces import SpaceOptions
from hippo_bids.settings.tractography import TractographyOptions
from hippo_bids.settings.vessels import VesselOptions


@dataclass(frozen=True)
class Settings:
    """Each section becomes a group of flags, titled by its docstring."""

    bids_dir: Path
    output_dir: Path
    analysis_level: str = "participant"
    inputs: InputOptions = field(default_factory=InputOptions)
    steps: StepOptions = field(default_factory=StepOptions)
    diffusion: DiffusionOptions = field(default_factory=DiffusionOptions)
    microstructure: MicrostructureOptions = field(default_factory=MicrostructureOptions)
    shape: ShapeOptions = field(default_factory=ShapeOptions)
    vessels: VesselOptions = field(default_factory=VesselOptions)
    tractography: TractographyOptions = field(default_factory=TractographyOptions)
    spaces: SpaceOptions = field(default_factory=SpaceOptions)
    group: GroupOptions = field(default_factory=GroupOptions)
    execution: ExecutionOptions = field(default_factory=ExecutionOptions)
    anatomy: AnatomyOptions = field(default_factory=AnatomyOptions)

    @property
    def work_dir(self) -> Path:
        return self.execution.work_dir or self.output_dir / ".work"
