"""A participant's files, sorted into sessions and kinds of image."""

from __future__ import annotations

import re
from collections import defaultdict
from dataclasses import dataclass, field
from pathlib import Path

from hippo_bids.core.errors import InputError
from hippo_bids.core.text import listing, session_key
from hippo_bids.core.visit_id import VisitId
from hippo_bids.io.bids import validation
from hippo_bids.io.bids.findings import Findings
from hippo_bids.io.bids.index import IMAGE_EXTENSIONS, index_participant, read_filters
from hippo_bids.io.bids.session_dates import read_session_dates
from hippo_bids.settings import Settings
from hippo_bids.settings.general import LABEL_KINDS

LABEL = re.compile(r"[A-Za-z0-9+]+")


@dataclass
class Session:
    """The images of one session by the field of the visit that they fill.

    ``all_images`` also has those of other modalities, and those that a filter leaves out.
    """

    images: dict[str, list[Path]] = field(default_factory=lambda: defaultdict(list))
    findings: Findings = field(default_factory=Findings)
    all_images: list[Path] = field(default_factory=list)

    @property
    def has_inputs(self) -> bool:
        images = [paths for name, paths in self.images.items() if name != "fieldmaps"]
        return any(images) or bool(self.findings.problems)


def segments_any_contrast(settings: Settings) -> bool:
    """Whether the labels will come from a segmenter that needs no T1w."""
    is_imported = any(settings.inputs.derivative(kind) for kind in LABEL_KINDS)
    return settings.anatomy.segmenter != 1 and not is_imported


def _drop_unusable_flair(sessions: dict[str | None, Session]) -> None:
    """Drop a FLAIR that cannot be segmented, so that it alone does not create a visit."""
    for session in sessions.values():
        session.images.pop("flair", None)
        session.findings.downgrade_problems("flair", "warning", "This run needs no FLAIR.")


def sort_files(settings: Settings, subject: str) -> dict[str | None, Session]:
    """A participant's images by session, with a note on each file that is not used as named."""
    root, options = settings.bids_dir, settings.inputs
    paths, passing = index_participant(root, subject, read_filters(options.bids_filter_file))
    ignore_patterns = validation.read_bidsignore(root)
    sessions: dict[str | None, Session] = defaultdict(Session)
    strays: dict[tuple[str | None, Path], list[Path]] = defaultdict(list)
    for path in paths:
        relative = path.relative_to(root)
        folder = relative.parts[1]
        label = folder[4:] if folder.startswith("ses-") and LABEL.fullmatch(folder[4:]) else None
        session, name = sessions[label], validation.field_of(path)
        is_in_place = len(relative.parts) == (4 if label else 3)
        if validation.is_valid_name(relative) or (
            options.skip_bids_validation and name and is_in_place
        ):
            if path.name.endswith(IMAGE_EXTENSIONS):
                session.all_images.append(path)
            query = "fmap" if name == "fieldmaps" else name
            if query in passing and path not in passing[query]:
                session.findings.note("skipped", f"--bids-filter-file leaves out {path.name}.")
            elif name:
                session.images[name].append(path)
                if not validation.is_valid_name(relative):
                    session.findings.note("assumed", f"{relative} is not a BIDS name but was used.")
            continue
        intended = validation.intended_field(path)
        if validation.is_ignored(relative, ignore_patterns):
            if intended:
                session.findings.note("skipped", f".bidsignore leaves out {relative}.")
        elif intended and not options.skip_bids_validation:
            error = InputError(
                path,
                "BIDS does not allow this name in this folder",
                "Rename it (as in sub-01/[ses-1/]anat/sub-01[_ses-1][_run-1]_T1w.nii.gz), list it "
                "in .bidsignore, or pass --skip-bids-validation",
            )
            session.findings.refuse(intended, error)
        elif not validation.is_companion(path):
            strays[label, relative.parent].append(relative)
    for (label, _), (first, *others) in strays.items():
        more = f" Nor were {listing([path.name for path in others])}." if others else ""
        text = f"{first} is not a BIDS name and was not used.{more}"
        sessions[label].findings.note("warning", text, code="file-not-bids")
    if not segments_any_contrast(settings):
        _drop_unusable_flair(sessions)
    by_label = dict(sorted(sessions.items(), key=lambda item: session_key(item[0] or "")))
    return _by_date(root, subject, by_label) if options.session_order == "dates" else by_label


def _by_date(
    root: Path, subject: str, sessions: dict[str | None, Session]
) -> dict[str | None, Session]:
    """Sort the sessions by date if every session with an image has one."""
    visits = [VisitId(subject, label) for label, s in sessions.items() if label and s.has_inputs]
    if len(visits) < 2:
        return sessions
    findings = sessions[visits[0].session].findings
    try:
        dates = read_session_dates(root, visits)
    except InputError as error:
        findings.note("assumed", f"The sessions are in the order of their labels. {error}")
        return sessions
    if undated := [f"ses-{visit.session}" for visit in visits if visit not in dates]:
        if dates:
            text = f"The sessions are in the order of their labels: {listing(undated)} has no date."
            findings.note("assumed", text)
        return sessions
    ordered = [visit.session for visit in sorted(visits, key=dates.__getitem__)]
    if ordered != [visit.session for visit in visits]:
        text = f"The sessions were ordered by date: {listing(list(map(str, ordered)))}"
        for label in ordered:
            sessions[label].findings.note("assumed", f"{text}; see --session-order.")
    places = iter(ordered)
    labels = [next(places) if label in ordered else label for label in sessions]
    return {label: sessions[label] for label in labels}


def _nearest_with(
    fields: tuple[str, ...], label: str | None, sessions: dict[str | None, Session]
) -> list[str | None]:
    """The sessions with such an image: this one, then earlier ones, then later ones."""
    if sessions[label].findings.has_problem(*fields):
        return [label]
    labels = list(sessions)
    position = labels.index(label)
    by_nearness = labels[position::-1] + labels[position + 1 :]
    return [other for other in by_nearness if any(sessions[other].images[name] for name in fields)]


def session_of_reference(
    label: str | None, sessions: dict[str | None, Session], takes_any_contrast: bool
) -> str | None:
    """The nearest session with a T1w, or else with a T2w or FLAIR if allowed, or else this one.

    A session with only a FLAIR is its own reference, since another session's T1w would leave
    nothing of it to measure.
    """
    if [name for name, paths in sessions[label].images.items() if paths] == ["flair"]:
        return label
    others = _nearest_with(("t2w", "flair"), label, sessions) if takes_any_contrast else []
    return next(iter([*_nearest_with(("t1w",), label, sessions), *others, label]))
