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

from hippo_bids.core.errors import HippoBidsError
from hippo_bids.core.maps import RegionValue
from hippo_bids.core.scratch import discard_stacks
from hippo_bids.io.derivatives.dataset import linked_roots
from hippo_bids.io.derivatives.names import derivative_name
from hippo_bids.io.derivatives.outputs import Outputs
from hippo_bids.io.derivatives.publish import publish_visit, withdraw_visit
from hippo_bids.io.derivatives.record import StageRecord, VisitRecord
from hippo_bids.reports.participant.page import write_participant_report
from hippo_bids.settings import Settings
from hippo_bids.workflows.catalogue import STAGES, Stage
from hippo_bids.workflows.disks import describe_disk_fault
from hippo_bids.workflows.job import Job
from hippo_bids.workflows.log import explain
from hippo_bids.workflows.planning import VisitPlan
from hippo_bids.workflows.products import (
    MAP_METRICS,
    MAPS,
    RECORD,
    VALUES,
    StageFolder,
)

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
    node: Stage
    plan: VisitPlan
    settings: Settings
    threads: int

    def _job(self, before: Mapping[str, StageFolder], folder: StageFolder) -> Job:
        visit, upstream, baseline = self.plan.visit, {}, {}
        for name, other in before.items():
            if not other.load(RECORD).ran:
                continue
            if name.startswith(BASELINE_PREFIX):
                baseline[name.removeprefix(BASELINE_PREFIX)] = other
            else:
                upstream[name] = other
        reference = visit.reference.path if visit.reference else None
        if len(visit.reference_runs) > 1:  # any of them may lead
            mean = derivative_name(visit.id, "anat", visit.space, ".nii.gz", desc="preproc")
            reference = folder.files / mean
        outputs = Outputs(
            folder.files, visit.id, visit.space, linked_roots(self.settings), reference
        )
        record = StageRecord(self.node.name, self.node.title)
        return Job(visit, self.settings, outputs, record, self.threads, upstream, baseline)

    def _attempt(self, job: Job, folder: StageFolder) -> None:
        if missing := [name for name in self.node.needs if name not in job.upstream]:
            # One of the stage's own parts has already said why it failed.
            if all(part.name != missing[0] for part in self.stage.parts):
                job.note("skipped", f"It needs the {missing[0]} stage, which failed.")
            return
        job.progress("started")
        start = time.monotonic()
        try:
            self.node.module.run(job)
        except Exception as error:
            # Every other participant would meet the same fault.
            if not isinstance(error, HippoBidsError) and describe_disk_fault(error, [folder.path]):
                raise
            job.note("error", explain(error))
            discard_stacks(folder.path)
            job.values.clear()
            job.record.methods, job.record.references, job.record.citations = [], [], {}
            # Figures help to find the cause; results of a half-run stage could mislead.
            figures = {folder.files / figure.path for figure in job.record.figures}
            for path in list(folder.files.rglob("*")):
                if path.is_file() and path not in figures:
                    path.unlink()
        else:
            job.record.ran = True
            for product, content in job.products.items():
                folder.save(product, content)
            folder.save(MAPS, job.maps)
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
        folder.save(RECORD, job.record)
        folder.save(VALUES, job.values)
        folder.save(
            MAP_METRICS, {name for m in job.maps for name in (m.metric, m.weighted_metric) if name}
        )
        if job.record.failed and not job.record.ran:
            (folder.path / FAILED_MARKER).touch()


@dataclass(frozen=True)
class PublishVisit:
    plan: VisitPlan
    settings: Settings

    def _record(
        self, stage: Stage, before: Mapping[str, StageFolder], files: dict[str, Path]
    ) -> StageRecord:
        """The plan's notes and the records of the stage's nodes, whose files go into ``files``."""
        record = StageRecord(stage.name, stage.title, notes=[*self.plan.stages[stage.name].notes])
        if stage.name not in before:
            return record
        record.ran = before[stage.name].load(RECORD).ran
        for node in stage.nodes:
            part = before[node.name].load(RECORD)
            record.absorb(part)
            figures = {figure.path for figure in part.figures}
            for index, name in enumerate(part.files):
                if record.ran or name in figures:
                    record.files.append(name)
                    files[name] = _stored_file(before[node.name], index)
        return record

    def __call__(self, before: Mapping[str, StageFolder], folder: StageFolder) -> None:
        visit = self.plan.visit
        files: dict[str, Path] = {}
        inputs = StageRecord("inputs", "Inputs", ran=True, notes=list(visit.notes))
        stages = [self._record(stage, before, files) for stage in STAGES]
        record = VisitRecord(visit.id, [inputs, *stages], visit.borrows_t1w)
        # A map's rows belong to the stage that made the map, whose flags apply to them.
        makers = {metric: name for name in before for metric in before[name].load(MAP_METRICS)}
        values: dict[str, list[RegionValue]] = defaultdict(list)
        for name, stage_folder in before.items():
            for row in stage_folder.load(VALUES):
                values[makers.get(row.metric, name)].append(row)
        publish_visit(self.settings.output_dir, record, files, values)


@dataclass(frozen=True)
class WriteReport:
    subject: str
    output_dir: Path

    def __call__(self, before: Mapping[str, StageFolder], folder: StageFolder) -> None:
        path = write_participant_report(self.output_dir, self.subject)
        logger.info("sub-%s  report: %s", self.subject, path)
