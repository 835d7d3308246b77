"""What a stage is given, and how it returns its results."""

from __future__ import annotations

import logging
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

from hippo_bids.core.maps import RegionValue, ScalarMap
from hippo_bids.core.notes import Code, Level, Note
from hippo_bids.core.threads import ordered_map
from hippo_bids.io.bids.visit import Visit
from hippo_bids.io.derivatives.outputs import Outputs
from hippo_bids.io.derivatives.record import FigureRecord, StageRecord
from hippo_bids.settings import Settings
from hippo_bids.workflows.products import MAPS, RECORD, Product, StageFolder

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from hippo_bids.reports.picture import Picture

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
    products: dict[Product[Any], Any] = field(default_factory=dict)

    def hand_on(self, product: Product[Result], content: Result) -> None:
        """Give later stages a product, which is saved if this stage succeeds."""
        self.products[product] = content

    def product(self, product: Product[Result]) -> Result:
        """The product of a stage that this one needs."""
        return self.upstream[product.name].load(product)

    def optional_product(self, product: Product[Result]) -> Result | None:
        """The product, or None if its stage was skipped or failed."""
        return self.product(product) if product.name in self.upstream else None

    def baseline_product(self, product: Product[Result]) -> Result | None:
        """The product of the participant's first visit; None in the first visit itself."""
        return self.baseline[product.name].load(product) if product.name in self.baseline else None

    def baseline_notes(self, stage: str) -> list[Note]:
        return list(self.baseline[stage].load(RECORD).notes) if stage in self.baseline else []

    def upstream_maps(self) -> list[ScalarMap]:
        return [item for folder in self.upstream.values() for item in folder.load(MAPS)]

    def note(
        self, level: Level, text: str, hemi: str | None = None, code: Code | None = None
    ) -> None:
        self.add_notes([Note(level, text, hemi, code)])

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
            self.record.citations[text] = list(references)

    def figure(
        self, figure: Figure | Picture, title: str, caption: str, **entities: str | None
    ) -> None:
        """Add a figure to the report. Entities, ``desc`` at least, make its name unique."""
        from hippo_bids.reports.picture import Picture

        path = self.outputs.path("figures", "figure", ".jpg", **entities)
        entry = FigureRecord(title, caption, path.relative_to(self.outputs.root).as_posix())
        if isinstance(figure, Picture):
            figure.save(path)
            entry = replace(entry, frames=figure.frames, glance=figure.glance)
        else:
            encoding = {"quality": 78, "subsampling": 0, "optimize": True}
            figure.savefig(path, dpi=100, pil_kwargs=encoding)
        self.record.figures.append(entry)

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
                record.absorb(job.record)

    def in_threads(self, work: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
        """Map over this job's threads; worth it only for work that releases the GIL."""
        return list(ordered_map(work, items, self.threads))
