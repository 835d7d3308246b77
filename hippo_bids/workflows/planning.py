"""Deciding from headers and sidecars what will run, before any heavy work."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace

from hippo_bids.core.errors import HippoBidsError
from hippo_bids.core.notes import Level, Note
from hippo_bids.io.discovery import find_visits
from hippo_bids.io.visit import Visit
from hippo_bids.settings import Settings
from hippo_bids.workflows.catalogue import STAGES, Stage
from hippo_bids.workflows.job import Plan
from hippo_bids.workflows.log import explain


@dataclass(frozen=True)
class VisitPlan:
    visit: Visit
    stages: Mapping[str, Plan]

    def texts(self, level: Level) -> list[str]:
        notes = [*self.visit.notes, *(note for plan in self.stages.values() for note in plan.notes)]
        return list(dict.fromkeys(note.text for note in notes if note.level == level))


@dataclass(frozen=True)
class ParticipantPlan:
    """With ``refusals``, nothing of the participant is computed and nothing earlier is touched."""

    subject: str
    visits: tuple[VisitPlan, ...] = ()
    refusals: tuple[str, ...] = ()

    @property
    def errors(self) -> list[str]:
        planned = (error for visit in self.visits for error in visit.texts("error"))
        return list(dict.fromkeys([*self.refusals, *planned]))


def _left_out(level: Level, *reasons: str) -> Plan:
    return Plan(runs=False, notes=tuple(Note(level, reason) for reason in reasons))


def _is_demanded(stage: Stage, settings: Settings) -> bool:
    return bool(
        stage.section
        and stage.demanded_by
        and getattr(getattr(settings, stage.section), stage.demanded_by, None)
    )


def _plan_stage(stage: Stage, visit: Visit, settings: Settings) -> Plan:
    if settings.steps.anat_only and not stage.is_anatomical:
        return _left_out("skipped", "Left out by --anat-only.")
    if stage.name in settings.steps.skip:
        return _left_out("skipped", f"Left out by --skip {stage.name}.")
    problems = {
        message: field
        for field, message in visit.problems
        if field in (*stage.reads, *stage.optional_reads)
        and not (field == "fieldmaps" and "distortion" in settings.steps.skip)
    }
    if any(field in stage.reads for field in problems.values()):
        return _left_out("error", *problems)
    if visit.reference is None:
        return _left_out("skipped", "There is no usable reference image.")
    try:
        plan: Plan = stage.module.plan(visit, settings)
    except ModuleNotFoundError:  # TEMPORARY
        return _left_out("skipped", "Not written yet.")
    except Exception as error:
        return _left_out("error", *problems, explain(error))
    return replace(plan, notes=(*plan.notes, *(Note("error", message) for message in problems)))


def plan_visit(visit: Visit, settings: Settings) -> VisitPlan:
    plans: dict[str, Plan] = {}
    for stage in STAGES:
        plan = _plan_stage(stage, visit, settings)
        missing = [name for name in stage.needs if not plans[name].runs]
        if plan.runs and missing:
            plan = _left_out("skipped", f"It needs the {missing[0]} stage, which cannot run.")
        plans[stage.name] = plan
    return VisitPlan(visit, plans)


def plan_participant(subject: str, settings: Settings) -> ParticipantPlan:
    try:
        visits = tuple(plan_visit(visit, settings) for visit in find_visits(settings, subject))
    except HippoBidsError as error:
        return ParticipantPlan(subject, refusals=(str(error),))
    refusals = tuple(
        note.text
        for visit in visits
        for stage in STAGES
        if _is_demanded(stage, settings) and not visit.stages[stage.name].runs
        for note in visit.stages[stage.name].notes
        if note.level == "error"
    )
    return ParticipantPlan(subject, visits, refusals)
