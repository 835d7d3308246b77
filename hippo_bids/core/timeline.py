"""When each of a person's visits took place, from dates and ages."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field

from hippo_bids.core.text import listing, session_key
from hippo_bids.core.visit_id import VisitId

# Ages are often whole years, so they may differ from the dates by a year without being wrong.
_ROUNDING_YEARS = 1.5

_FROM_DATES = "For {}, the age at later visits is an earlier age plus the time between the dates."
_COPIED = (
    "For {}, the same age is used for every visit, so it can neither show change nor distinguish "
    "a follow-up from a rescan. Unless these are rescans, give age or acq_time for each session."
)
_DISAGREE = "For {}, the ages and the dates of the visits disagree. Check both."


@dataclass(frozen=True)
class Timing:
    """The timing of a visit in years, NaN if unknown. ``years`` counts from the first visit."""

    age: float
    years: float
    age_baseline: float


@dataclass
class Timeline:
    """The timing of each visit, with notes on assumptions and inconsistencies."""

    timings: dict[VisitId, Timing] = field(default_factory=dict)
    assumptions: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)


def _span(values: Collection[float]) -> float:
    return max(values) - min(values) if values else 0.0


def _place_person(
    visits: list[VisitId],
    ages: Mapping[VisitId, float],
    dates: Mapping[VisitId, float],
    by_dates: bool,
) -> tuple[dict[VisitId, Timing], str | None]:
    first_age = ages.get(VisitId(visits[0].subject), math.nan)
    own = {visit: ages[visit] for visit in visits if visit in ages}
    dated = {visit: dates[visit] for visit in visits if visit in dates}
    has_one_age = len(own) > 1 and _span(own.values()) == 0
    if has_one_age and _span(dated.values()) > 1:
        first_age, own = next(iter(own.values())), {}
    offsets = [own[visit] - dated[visit] for visit in dated if visit in own]
    remark = _DISAGREE if _span(offsets) > _ROUNDING_YEARS else None
    # An anonymiser may have set every date to one day.
    if _span(dated.values()) == 0 and _span(own.values()) > 0:
        dated, offsets = {}, []
    offset = sum(offsets) / len(offsets) if offsets else math.nan
    if len(dated) < 2 and len(own) >= len(dated):
        times = {} if has_one_age else own
    else:
        times = {visit: age - offset for visit, age in own.items() if offsets} | dated
    first = visits[0]
    if by_dates and first in times:
        first = min(times, key=lambda visit: (times[visit], visits.index(visit)))
    years = {v: times.get(v, math.nan) - times.get(first, math.nan) for v in visits} | {first: 0.0}

    found = {visit: dated.get(visit, math.nan) + offset for visit in visits} | own
    if math.isnan(found[first]):
        found[first] = first_age
    for visit in (visit for visit in visits if math.isnan(found[visit])):
        found[visit] = found[first] + years[visit]
    if any(visit != first and visit not in own and found[visit] >= 0 for visit in visits):
        remark = remark or _FROM_DATES
    undated = [visit for visit in visits if math.isnan(years[visit])]
    if undated and (has_one_age or (not own and first_age >= 0)):
        found |= {visit: own.get(visit, first_age) for visit in undated}
        remark = _COPIED
    return {visit: Timing(found[visit], years[visit], found[first]) for visit in visits}, remark


def place_visits(
    visits: Collection[VisitId],
    ages: Mapping[VisitId, float],
    dates: Mapping[VisitId, float],
    by_dates: bool = True,
) -> Timeline:
    """Compute the time of each visit since the participant's first, even if that has no results.

    An age under a :class:`VisitId` without a session is that at the first visit. ``dates`` are in
    years from any origin. Unless ``by_dates``, the first visit is the first by its label.
    """
    by_person = defaultdict(list)
    for visit in dict.fromkeys([*visits, *(v for v in [*ages, *dates] if v.session)]):
        by_person[visit.subject].append(visit)
    timeline, remarked = Timeline(), defaultdict(list)
    for subject in dict.fromkeys(visit.subject for visit in visits):
        own = sorted(by_person[subject], key=lambda visit: session_key(visit.session or ""))
        timings, remark = _place_person(own, ages, dates, by_dates)
        timeline.timings |= timings
        if remark:
            remarked[remark].append(f"sub-{subject}")
    for remark, people in remarked.items():
        texts = timeline.assumptions if remark == _FROM_DATES else timeline.warnings
        texts.append(remark.format(listing(people)))
    return timeline
