"""What the nodes of the graph do: run a stage, publish a visit, write a report.

Each takes the folders of the nodes before it, by name, and the folder of its own.
"""

from __future__ import annotations

import gc
import logging
import shutil
import time
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

from hippo_bids.core.maps import RegionValue
from hippo_bids.core.notes import Note
from hippo_bids.io.derivatives.dataset import source_roots
from hippo_bids.io.derivatives.outputs import Outputs
from hippo_bids.io.derivatives.publish import publish_visit, withdraw_visit
from hippo_bids.io.derivatives.record import StageRecord, VisitRecord
from hippo_bids.reports.participant.page import write_participant_report
from hippo_bids.settings import Settings
from hippo_bids.workflows.catalogue import STAGES, Stage
from hippo_bids.workflows.job import Job, StageFolder
from hippo_bids.workflows.log import explain, is_disk_fault
from hippo_bids.workflows.planning import VisitPlan

logger = logging.getLogger(__name__)

BASELINE_PREFIX = "baseline_"
FAILED_MARKER = "failed"
_LOG_LEVELS = {"error": logging.ERROR, "flag": logging.WARNING, "warning": logging.WARNING}


def _stored_file(folder: StageFolder, index: int) -> Path:
    """Numbered, so that a search of the output folder never finds the work folder's copies."""
    return folder.path / f"file-{index}"


def _store_files(folder: StageFolder) -> list[str]:
    paths = sorted(path for path in folder.files.rglob("*") if path.is_file())
    for index, path in enumerate(paths):
        path.rename(_stored_file(folder, index))
    return [path.relative_to(folder.files).as_posix() for path in paths]


@dataclass(frozen=True)
class RunStage:
    """A stage's failure is a result like any other, so that the rest of the graph goes on."""

    stage: Stage
    plan: VisitPlan
    settings: Settings
    threads: int

    def _job(self, before: Mapping[str, StageFolder], folder: StageFolder) -> Job:
        visit, upstream, baseline = self.plan.visit, {}, {}
        for name, other in before.items():
            if not other.load("record").ran:
                continue
            if name.startswith(BASELINE_PREFIX):
                baseline[name.removeprefix(BASELINE_PREFIX)] = other
            else:
                upstream[name] = other
        reference = visit.reference.path if visit.reference else None
        outputs = Outputs(
            folder.files, visit.id, visit.space, source_roots(self.settings), reference
        )
        record = StageRecord(self.stage.name, self.stage.title)
        return Job(visit, self.settings, outputs, record, self.threads, upstream, baseline)

    def _attempt(self, job: Job, folder: StageFolder) -> None:
        if missing := [name for name in self.stage.needs if name not in job.upstream]:
            job.note("skipped", f"It needs the {missing[0]} stage, which failed.")
            return
        job.progress("started")
        start = time.monotonic()
        try:
            product = self.stage.module.run(job)
        except Exception as error:
            if is_disk_fault(error):
                raise
            job.note("error", explain(error))
            job.values.clear()
            job.record.methods, job.record.references = [], []
            # Figures help to find the cause; results of a half-run stage could mislead.
            figures = {folder.files / figure.path for figure in job.record.figures}
            for path in list(folder.files.rglob("*")):
                if path.is_file() and path not in figures:
                    path.unlink()
        else:
            job.record.ran = True
            folder.save("product", product)
            folder.save("maps", job.maps)
            job.progress(f"done in {time.monotonic() - start:.0f} s")

    def __call__(self, before: Mapping[str, StageFolder], folder: StageFolder) -> None:
        if not self.plan.is_baseline_only:
            withdraw_visit(self.settings.output_dir, self.plan.visit.id)
        folder.files.mkdir()
        job = self._job(before, folder)
        self._attempt(job, folder)
        if job.record.failed:
            # An error from a thread holds the stage's arrays in a cycle, and the worker lives on.
            gc.collect()
        for note in job.record.notes:
            side = f" ({note.hemi})" if note.hemi else ""
            text = f"{job.visit.id}  {self.stage.name}{side}: {note.text}"
            logger.log(_LOG_LEVELS.get(note.level, logging.DEBUG), "%s", text)
        job.record.files = _store_files(folder)
        shutil.rmtree(folder.files)
        folder.save("record", job.record)
        folder.save("values", job.values)
        folder.save("metrics", {scalar_map.metric for scalar_map in job.maps})
        if job.record.failed and not job.record.ran:
            (folder.path / FAILED_MARKER).touch()


@dataclass(frozen=True)
class PublishVisit:
    plan: VisitPlan
    settings: Settings

    def _records(self, before: Mapping[str, StageFolder]) -> list[StageRecord]:
        records = [StageRecord("inputs", "Inputs", ran=True, notes=list(self.plan.visit.notes))]
        for stage in STAGES:
            ran = stage.name in before
            record = (
                before[stage.name].load("record") if ran else StageRecord(stage.name, stage.title)
            )
            notes: list[Note] = [*self.plan.stages[stage.name].notes, *record.notes]
            record.notes = list(dict.fromkeys(notes))
            records.append(record)
        return records

    def __call__(self, before: Mapping[str, StageFolder], folder: StageFolder) -> None:
        visit = self.plan.visit
        record = VisitRecord(visit.id, self._records(before), visit.borrows_t1w)
        files = {
            name: _stored_file(before[stage.name], index)
            for stage in record.stages
            for index, name in enumerate(stage.files)
        }
        # A map's rows belong to the stage that made the map, whose flags apply to them.
        makers = {metric: name for name in before for metric in before[name].load("metrics")}
        values: dict[str, list[RegionValue]] = defaultdict(list)
        for name, stage_folder in before.items():
            for row in stage_folder.load("values"):
                values[makers.get(row.metric, name)].append(row)
        publish_visit(self.settings.output_dir, record, files, values)


@dataclass(frozen=True)
class WriteReport:
    subject: str
    output_dir: Path

    def __call__(self, before: Mapping[str, StageFolder], folder: StageFolder) -> None:
        path = write_participant_report(self.output_dir, self.subject)
        logger.info("sub-%s  report: %s", self.subject, path)
