"""The text of ``--dry-run`` and of the summary that closes a run."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Sequence
from pathlib import Path

from hippo_bids.core.notes import is_protocol_limit
from hippo_bids.core.text import listing
from hippo_bids.io.bids.visit import Scan, Visit
from hippo_bids.io.derivatives.record import VisitRecord
from hippo_bids.workflows.catalogue import STAGES
from hippo_bids.workflows.planning import ParticipantPlan, VisitPlan

_MOST_NAMES = 4


def _found(visit: Visit) -> Iterator[str]:
    scans: list[Scan] = [*visit.t1w, *visit.t2w, *visit.flair, *visit.dwi, *visit.fieldmaps]
    for scan in [*scans, *visit.mese, *visit.gre]:
        size = " × ".join(map(str, scan.grid.shape))
        volumes = f", {scan.volume_count} volumes" if scan.volume_count > 1 else ""
        yield f"{scan.path.name} ({size}{volumes})"
    if visit.labels:
        yield from (f"{path} ({visit.labels.kind})" for path in visit.labels.images)


def describe_plan(plan: ParticipantPlan) -> Iterator[str]:
    if not plan.visits:
        yield f"sub-{plan.subject}"
    for visit_plan in plan.visits:
        visit = visit_plan.visit
        yield str(visit.id)
        yield from (f"  found: {line}" for line in _found(visit))
        if visit.reference:
            yield f"  reference: {visit.reference.path.name}"
        yield from (f"  {note.level}: {note.text}" for note in visit.notes if note.level != "error")
        for stage in STAGES:
            stage_plan = visit_plan.stages[stage.name]
            runs = stage_plan.runs and not plan.refusals
            yield f"  {stage.name}: {'will run' if runs else 'will not run'}"
            yield from (f"    - {step}" for step in stage_plan.steps)
            yield from (f"    {n.level}: {n.text}" for n in stage_plan.notes if n.level != "error")
    yield from (f"  problem: {error}" for error in plan.errors)


def describe_warnings(plans: Sequence[VisitPlan]) -> Iterator[str]:
    """Each warning about the inputs once, however many visits share it."""
    visits: dict[str, list[str]] = defaultdict(list)
    for plan in plans:
        for text in plan.texts("warning"):
            visits[text].append(str(plan.visit.id))
    yield from (f"{text} [{listing(names, _MOST_NAMES)}]" for text, names in visits.items())


def describe_run(
    records: Sequence[VisitRecord], refused: Sequence[str], output_dir: Path
) -> Iterator[str]:
    """What was written and left out. Errors were shown when they arose and are only named."""
    file_count = sum(len(stage.files) for record in records for stage in record.stages)
    yield f"Wrote {file_count} files for {len(records)} visit(s) to {output_dir}"
    lines: dict[str, list[str]] = defaultdict(list)
    for record in records:
        done = [s.name for s in record.stages if s.ran and s.files and not s.failed]
        if done:
            lines[f"Written: {', '.join(done)}"].append(str(record.visit))
    for level, heading in (("skipped", "Left out"), ("flag", "FLAGGED")):
        for record in records:
            for stage, note in record.notes(level):
                side = f" {note.hemi}" if note.hemi else ""
                lines[f"{heading}, {stage.name}: {note.text}"].append(f"{record.visit}{side}")
    for record in records:
        for stage in record.stages:
            if stage.failed:
                lines[f"FAILED, {stage.name}: see above or the report"].append(str(record.visit))
    if refused:
        lines["NOT PROCESSED: see above"] = [f"sub-{subject}" for subject in refused]
    for record in records:
        if any(not is_protocol_limit(note) for _, note in record.notes("warning")):
            lines["Warnings to check in the report"].append(str(record.visit))
    yield from (f"  {text} [{listing(names, _MOST_NAMES)}]" for text, names in lines.items())
    if len(records) > 1:
        yield "  To see them all, the most doubtful first, run the group level with --qc-only."
