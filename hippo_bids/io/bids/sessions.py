"""A participant's files, sorted into sessions and kinds of image."""

from __future__ import annotations

import re
from collections import defaultdict
from dataclasses import dataclass, field
from pathlib import Path

from hippo_bids.core.errors import InputError
from hippo_bids.core.text import listing, session_key
from hippo_bids.io.bids import validation
from hippo_bids.io.bids.findings import Findings
from hippo_bids.io.bids.index import index_participant, read_filters
from hippo_bids.settings import Settings

LABEL = re.compile(r"[A-Za-z0-9+]+")


@dataclass
class Session:
    """The images of one session by the field of the visit that they fill."""

    images: dict[str, list[Path]] = field(default_factory=lambda: defaultdict(list))
    findings: Findings = field(default_factory=Findings)

    @property
    def has_inputs(self) -> bool:
        images = [paths for name, paths in self.images.items() if name != "fieldmaps"]
        return any(images) or bool(self.findings.problems)


def sort_files(settings: Settings, subject: str) -> dict[str | None, Session]:
    """A participant's images by session, with a word on each file that is not used as named."""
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
    return dict(sorted(sessions.items(), key=lambda item: session_key(item[0] or "")))


def nearest_with_t1w(label: str | None, sessions: dict[str | None, Session]) -> str | None:
    """This session if it has a T1w or none has; else the last earlier one, or the next."""
    labels = list(sessions)
    position = labels.index(label)
    if sessions[label].findings.has_problem("t1w"):
        return label
    by_nearness = labels[position::-1] + labels[position + 1 :]
    return next((other for other in by_nearness if sessions[other].images["t1w"]), label)
