"""The participant level from start to end."""

from __future__ import annotations

import logging
import shutil
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import replace

from hippo_bids.core.errors import InputError
from hippo_bids.io.derivatives.dataset import describe_output
from hippo_bids.io.derivatives.names import record_name
from hippo_bids.io.derivatives.publish import retire_visit
from hippo_bids.io.derivatives.record import read_record, read_records
from hippo_bids.io.discovery import find_participants
from hippo_bids.io.formats.locks import lock_path, locked
from hippo_bids.settings import Settings
from hippo_bids.workflows.engine.resources import Resources, choose_resources, limit_threads
from hippo_bids.workflows.log import log_path
from hippo_bids.workflows.planning import ParticipantPlan, plan_participant
from hippo_bids.workflows.summary import describe_plan, describe_run, describe_warnings

logger = logging.getLogger(__name__)

# Nipype's scheduler slows with the square of the graph, so a cohort runs as several graphs.
_PARTICIPANTS_PER_CPU = 8
# Each holds two locks open, of the usual 1,024 files.
_MOST_PARTICIPANTS = 200


def _rebuild_reports(settings: Settings) -> None:
    from hippo_bids.reports.participant.page import write_participant_report
    from hippo_bids.workflows.engine.citation import write_citation

    folders = sorted(path for path in settings.output_dir.glob("sub-*") if path.is_dir())
    subjects = settings.inputs.participant_label or [f.name.removeprefix("sub-") for f in folders]
    missing = [subject for subject in subjects if not read_records(settings.output_dir, subject)]
    if missing or not subjects:
        whose = f" of sub-{missing[0]}" if missing else ""
        cause, remedy = f"there are no results{whose}", "Run without --reports-only first"
        raise InputError(settings.output_dir, cause, remedy)
    for subject in subjects:
        logger.info("Wrote %s", write_participant_report(settings.output_dir, subject))
    write_citation(settings.output_dir)


def _warn_of_memory(plans: Sequence[ParticipantPlan], resources: Resources) -> None:
    needs = [
        (stage.memory_gb, name, str(visit.visit.id))
        for plan in plans
        for visit in plan.visits
        for name, stage in visit.stages.items()
        if stage.runs
    ]
    if needs and max(needs)[0] > resources.memory_gb:
        message = "About %.1f GB are needed for %s of %s, and the run has %.1f GB; see --mem."
        logger.warning(message, *max(needs), resources.memory_gb)


def _retire_vanished_visits(plan: ParticipantPlan, settings: Settings) -> None:
    """A session that was deleted or renamed must not reach the group level."""
    planned = {visit.visit.id for visit in plan.visits}
    for record in read_records(settings.output_dir, plan.subject):
        visit = record.visit
        is_gone = visit.session is None or not (settings.bids_dir / visit.folder).is_dir()
        if is_gone and visit not in planned:
            logger.warning("%s is no longer in the dataset; its results were set aside.", visit)
            retire_visit(settings.output_dir, record)


def _compute(plans: Sequence[ParticipantPlan], settings: Settings) -> None:
    from hippo_bids.workflows.engine.execution import (
        execute,
        read_plugin_choice,
        without_missing_pool,
    )
    from hippo_bids.workflows.engine.graph import init_hippo_bids_wf, participant_work_dir
    from hippo_bids.workflows.engine.tasks import FAILED_MARKER

    options = settings.execution
    plugin = without_missing_pool(read_plugin_choice(options.use_plugin))
    visit_count = sum(len(plan.visits) for plan in plans)
    resources = choose_resources(options, 1 if plugin[0] == "Linear" else visit_count)
    is_local = plugin[0] in ("MultiProc", "Linear")
    if is_local:
        place = f"on {resources.cpus} CPU(s) and {resources.memory_gb:.1f} GB"
        _warn_of_memory(plans, resources)
    else:
        # The submitting host's size says nothing of the nodes'.
        place, resources = (
            f"through {plugin[0]}",
            replace(resources, threads=options.omp_nthreads or 1),
        )
    logger.info(
        "Processing %d visit(s) %s, %d thread(s) a step", visit_count, place, resources.threads
    )
    limit_threads(1)
    describe_output(settings)

    batch_size = _MOST_PARTICIPANTS
    if is_local:
        batch_size = min(batch_size, _PARTICIPANTS_PER_CPU * resources.cpus)
    for start in range(0, len(plans), batch_size):
        batch = plans[start : start + batch_size]
        with ExitStack() as locks:
            # Every job takes its locks in one order, so that no two wait for each other.
            for subject in sorted(plan.subject for plan in batch):
                for folder in sorted({settings.work_dir, settings.output_dir}):
                    locks.enter_context(locked(lock_path(folder, f"sub-{subject}")))
                work = participant_work_dir(settings, subject)
                if options.clean_workdir and work.exists():
                    shutil.rmtree(work)
                # A failure may have been the machine's, so it is never reused.
                for marker in list(work.glob(f"*/*/{FAILED_MARKER}")):
                    shutil.rmtree(marker.parent)
            for plan in batch:
                _retire_vanished_visits(plan, settings)
            workflow = init_hippo_bids_wf(batch, settings, resources.threads)
            if options.write_graph and start == 0:
                logger.info("Graph: %s", workflow.write_graph(graph2use="colored", format="dot"))
            execute(workflow, plugin, resources, keep_workers=start + batch_size < len(plans))
    # Only now, so that no worker waits for niworkflows to load.
    from hippo_bids.workflows.engine.citation import write_citation

    write_citation(settings.output_dir)


def run_participants(settings: Settings) -> bool:
    """Process, plan or report on the chosen participants; True if nothing failed."""
    if settings.execution.reports_only and not settings.execution.dry_run:
        _rebuild_reports(settings)
        return True
    plans = [plan_participant(subject, settings) for subject in find_participants(settings)]
    if settings.execution.dry_run:
        print("\n\n".join("\n".join(describe_plan(plan)) for plan in plans))
        return not any(plan.errors for plan in plans)

    for error in dict.fromkeys(error for plan in plans for error in plan.errors):
        logger.error("%s", error)
    accepted = [plan for plan in plans if plan.visits and not plan.refusals]
    if not accepted:
        return False
    visits = [visit for plan in accepted for visit in plan.visits]
    for line in describe_warnings(visits):
        logger.warning("%s", line)
    _compute(accepted, settings)

    records = [read_record(settings.output_dir / record_name(plan.visit.id)) for plan in visits]
    refused = [plan.subject for plan in plans if plan.refusals]
    summary = describe_run(records, refused, settings.output_dir)
    logger.info("%s", "\n".join([*summary, f"  Log: {log_path()}"]))
    return not refused and not any(record.notes("error") for record in records)
