"""What a stage is given, and how it hands back its results."""

from __future__ import annotations

import logging
import pickle
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

from hippo_bids.core.maps import RegionValue, ScalarMap
from hippo_bids.core.notes import Level, Note
from hippo_bids.core.threads import ordered_map
from hippo_bids.io.bids.visit import Visit
from hippo_bids.io.derivatives.outputs import Outputs
from hippo_bids.io.derivatives.record import FigureRecord, StageRecord
from hippo_bids.settings import Settings

if TYPE_CHECKING:
    from matplotlib.figure import Figure

logger = logging.getLogger(__name__)
Item = TypeVar("Item")
Result = TypeVar("Result")


@dataclass(frozen=True)
class Plan:
    """What a stage will do, judged from headers and sidecars alone.

    With ``runs`` False, a ``skipped`` note should say why. ``steps`` are for ``--dry-run``.
    ``files`` are read besides the visit's own, and key the cache too.
    """

    runs: bool
    steps: tuple[str, ...] = ()
    notes: tuple[Note, ...] = ()
    memory_gb: float = 0.5
    files: tuple[Path, ...] = ()


@dataclass(frozen=True)
class StageFolder:
    """A stage's place in the work folder."""

    path: Path

    @property
    def files(self) -> Path:
        return self.path / "derivatives"

    def save(self, name: str, content: Any) -> None:
        with (self.path / f"{name}.pickle").open("wb") as stream:
            pickle.dump(content, stream, protocol=5)

    def load(self, name: str) -> Any:
        with (self.path / f"{name}.pickle").open("rb") as stream:
            return pickle.load(stream)


@dataclass
class Job:
    """One stage of one visit. The lists collect what the stage produces."""

    visit: Visit
    settings: Settings
    outputs: Outputs
    record: StageRecord
    threads: int = 1
    upstream: Mapping[str, StageFolder] = field(default_factory=dict)
    baseline: Mapping[str, StageFolder] = field(default_factory=dict)
    maps: list[ScalarMap] = field(default_factory=list)
    values: list[RegionValue] = field(default_factory=list)

    def product(self, stage: str) -> Any:
        """What an earlier stage's ``run`` returned; None if it was skipped or failed."""
        return self.upstream[stage].load("product") if stage in self.upstream else None

    def baseline_product(self, stage: str) -> Any:
        """The same for the participant's first visit; None in the first visit itself."""
        return self.baseline[stage].load("product") if stage in self.baseline else None

    def baseline_notes(self, stage: str) -> list[Note]:
        return list(self.baseline[stage].load("record").notes) if stage in self.baseline else []

    def upstream_maps(self) -> list[ScalarMap]:
        return [item for folder in self.upstream.values() for item in folder.load("maps")]

    def note(self, level: Level, text: str, hemi: str | None = None) -> None:
        self.add_notes([Note(level, text, hemi)])

    def add_notes(self, notes: Iterable[Note]) -> None:
        for note in notes:
            if note not in self.record.notes:
                self.record.notes.append(note)

    def progress(self, text: str) -> None:
        logger.info("%s  %s: %s", self.visit.id, self.record.name, text)

    def methods(self, text: str, *references: str) -> None:
        """A sentence of the methods paragraph, for a step that really ran, and its citations."""
        if text not in self.record.methods:
            self.record.methods.append(text)
            self.record.references.extend(references)

    def figure(self, figure: Figure, title: str, caption: str, **entities: str | None) -> None:
        """Add a figure to the report. Entities, ``desc`` at least, make its name unique."""
        path = self.outputs.path("figures", "figure", ".jpg", **entities)
        figure.savefig(path, dpi=100, pil_kwargs={"quality": 90, "subsampling": 0})
        relative = path.relative_to(self.outputs.root).as_posix()
        self.record.figures.append(FigureRecord(title, caption, relative))

    def side_by_side(self, *steps: Callable[[Job], Any]) -> list[Any]:
        """The results of independent steps, run at once.

        Each is given a job of its own, so that the report has them in this order.
        """
        record = self.record
        jobs = [
            replace(self, record=StageRecord(record.name, record.title), maps=[], values=[])
            for _ in steps
        ]
        try:
            return self.in_threads(lambda index: steps[index](jobs[index]), range(len(steps)))
        finally:
            for job in jobs:
                self.maps += job.maps
                self.values += job.values
                self.add_notes(job.record.notes)
                record.figures += job.record.figures
                record.parameters |= job.record.parameters
                record.quality |= job.record.quality
                record.methods = list(dict.fromkeys(record.methods + job.record.methods))
                record.references += job.record.references

    def in_threads(self, work: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
        """Map over this job's threads; worth it only for work that releases the GIL."""
        return list(ordered_map(work, items, self.threads))
