"""Finding the participants of a dataset and the inputs of each visit."""

from __future__ import annotations

import re
from dataclasses import replace
from pathlib import Path

from hippo_bids.core.errors import InputError
from hippo_bids.core.text import listing, natural_key
from hippo_bids.core.visit_id import VisitId
from hippo_bids.io.bids import validation
from hippo_bids.io.bids.field_sources import field_only_series, read_field_sources
from hippo_bids.io.bids.findings import Findings
from hippo_bids.io.bids.gre_complex import with_polar_parts
from hippo_bids.io.bids.gre_series import is_after_contrast
from hippo_bids.io.bids.index import BidsName, Inheritance, list_folder, read_filters
from hippo_bids.io.bids.scans import (
    ScanReader,
    better_to_segment,
    grid_agreement,
    is_enhanced,
    is_magnitude,
)
from hippo_bids.io.bids.sessions import (
    LABEL,
    Session,
    segments_any_contrast,
    session_of_reference,
    sort_files,
)
from hippo_bids.io.bids.sidecars import read_json
from hippo_bids.io.bids.visit import ImportedLabels, ImportedMap, Scan, Visit
from hippo_bids.io.importers.contract import Search
from hippo_bids.io.importers.qsiprep import QsiPrep
from hippo_bids.io.labels.sources import Imports, find_labels
from hippo_bids.settings import Settings

_STRUCTURAL_SPACES = ("t1w", "t2w", "native", "orig", "individual", "anat", "fsnative", "scanner")


def _check_dataset(settings: Settings) -> None:
    root, options = settings.bids_dir, settings.inputs
    if not options.skip_bids_validation:
        description = root / "dataset_description.json"
        if not description.exists() and not description.is_symlink():
            raise InputError(
                root,
                "it has no dataset_description.json, so it is not the root of a BIDS dataset",
                "Give the folder that holds the sub-* folders and add that file there, or pass "
                "--skip-bids-validation",
            )
        read_json(description)
    read_filters(options.bids_filter_file)


def _sessions_of(root: Path, subject: str) -> set[str]:
    names = list_folder(root / f"sub-{subject}")
    return {name.removeprefix("ses-") for name in names if name.startswith("ses-")}


def _all_participants(settings: Settings) -> list[str]:
    root, subjects = settings.bids_dir, []
    for name in sorted(list_folder(root), key=natural_key):
        if re.match(r"(?i)sub[-_\d]", name) and (root / name).is_dir():
            if name == "sub-emptyroom":  # MEG's empty-room recordings
                continue
            if name.startswith("sub-") and LABEL.fullmatch(name[4:]):
                subjects.append(name[4:])
            elif not validation.is_ignored(Path(name), validation.read_bidsignore(root)):
                raise InputError(
                    root / name,
                    "this is not the name of a participant's folder",
                    "Rename it to sub- followed by letters and digits, or list it in .bidsignore",
                )
    if not subjects:
        raise InputError(root, "it has no sub-* folder", "Give the root of a BIDS dataset")
    return subjects


def find_participants(settings: Settings) -> list[str]:
    """The labels of the requested participants, after the checks that concern them all."""
    _check_dataset(settings)
    root, sessions = settings.bids_dir, settings.inputs.session_label
    subjects = list(dict.fromkeys(settings.inputs.participant_label)) or _all_participants(settings)
    if unknown := [
        s for s in subjects if not (LABEL.fullmatch(s) and (root / f"sub-{s}").is_dir())
    ]:
        raise InputError(
            root,
            f"it has no participant {listing([f'sub-{label}' for label in unknown])}",
            f"Choose --participant-label from {listing(_all_participants(settings))}",
        )
    if not sessions:
        return subjects
    present = {subject: _sessions_of(root, subject) for subject in subjects}
    known = sorted(set().union(*present.values()), key=natural_key)
    if unknown := [f"ses-{label}" for label in sessions if label not in known]:
        remedy = (
            f"Choose --session-label from {listing(known)}" if known else "Drop --session-label"
        )
        raise InputError(root, f"no requested participant has {listing(unknown)}", remedy)
    named = settings.inputs.participant_label
    return [subject for subject in subjects if named or present[subject].intersection(sessions)]


def _other_contrast(
    folder: Path, scans: dict[str, tuple[Scan, ...]], segmenter: int, findings: Findings
) -> Scan | None:
    """What is segmented in a visit without a T1w."""
    if segmenter == 1:
        cause, remedy = "there is no T1w image to segment", "Add anat/*_T1w.nii.gz"
        remedy += " (--segmenter 1 cannot use a T2w or FLAIR)"
    elif findings.has_problem("t2w", "flair"):
        findings.problems += [
            ("reference", m) for f, m in findings.problems if f in ("t2w", "flair")
        ]
        return None
    elif candidates := [*scans["t2w"][:1], *scans["flair"][:1]]:
        chosen = better_to_segment(candidates)
        findings.note("assumed", f"There is no T1w: {chosen.path.name} is the reference.")
        for other in (scan for scan in candidates if scan is not chosen):
            text = f"{other.path.name} is not used; --bids-filter-file can make it the reference."
            findings.note("skipped", text)
        return chosen
    else:
        cause = "there is no T1w, T2w or FLAIR image to segment"
        remedy = "Add anat/*_T1w.nii.gz"
    remedy += (
        ", check that no filter excludes it, or give a segmentation with --derivatives labels=PATH"
    )
    findings.refuse("reference", InputError(folder, cause, remedy))
    return None


def _choose_reference(
    folder: Path,
    scans: dict[str, tuple[Scan, ...]],
    imports: Imports,
    segmenter: int,
    findings: Findings,
) -> Scan | None:
    if scans["t1w"]:
        return scans["t1w"][0]
    # A damaged or misnamed image must not be silently replaced by another one.
    if findings.has_problem("t1w", "labels"):
        return None
    if imports.labels is None:
        return _other_contrast(folder, scans, segmenter, findings)
    for fields in (("t2w",), ("gre", "mese"), ("dwi",)):
        usable = [scan for field in fields for scan in scans[field] if is_magnitude(scan)]
        problems = [message for field, message in findings.problems if field in fields]
        if problems and (not usable or "t2w" in fields):
            # Also when the stage of that kind of image is left out, this must be an error.
            findings.problems += [("reference", message) for message in problems]
            return None
        if usable:
            chosen = min(usable, key=is_after_contrast)
            text = f"There is no T1w: the labels are assumed to be aligned with {chosen.path.name}."
            findings.note("assumed", text)
            return chosen
    error = InputError(folder, "there is no image to measure", "Add the labelled image")
    findings.refuse("reference", error)
    return None


def _placed(
    labels: ImportedLabels, imports: Imports, scans: dict[str, tuple[Scan, ...]], findings: Findings
) -> ImportedLabels:
    """Determine on which image the labels of a visit with a T1w were drawn."""
    t1w, t2w = (
        max((grid_agreement(scan, imports.grids) for scan in scans[field]), default=0)
        for field in ("t1w", "t2w")
    )
    path = labels.images[0]
    space = BidsName.parse(path).entities.get("space", "").removeprefix("crop")
    if (space == "T2w" and t1w < 2) or (space != "T1w" and t2w > t1w):
        return replace(labels, drawn_on_t2w=True)
    # ASHS draws on the T2w, or with an atlas for T1w alone on an upsampled copy of that.
    if not t1w and (labels.kind == "ashs" or space.casefold() not in ("", *_STRUCTURAL_SPACES)):
        findings.note(
            "warning",
            f"{path.name} is on the grid of no T1w or T2w of this visit, and is placed by its "
            "coordinates. If it was drawn on another scan, head motion since then misplaces it.",
            code="labels-placed-by-header",
        )
    return labels


def _read_visit(settings: Settings, visit: VisitId, sessions: dict[str | None, Session]) -> Visit:
    session, options = sessions[visit.session], settings.inputs
    findings, images = session.findings, session.images
    t1w_session = session_of_reference(visit.session, sessions, segments_any_contrast(settings))
    with_t1w = [label for label, other in sessions.items() if other.images["t1w"]]
    labelled = with_t1w or [label for label, other in sessions.items() if other.has_inputs]
    visit_count = sum(other.has_inputs for other in sessions.values())
    reader = ScanReader(Inheritance(settings.bids_dir), options, findings)
    search = Search(visit, reader, t1w_session, len(labelled) == 1, visit_count == 1)
    imports = find_labels(options, search)
    lender = sessions[imports.session].images
    if imports.session != visit.session:
        lent = "T1w" if lender["t1w"] or imports.labels else "structural image"
        findings.note(
            "assumed",
            f"This session has no {lent}: that of {VisitId(visit.subject, imports.session)} is "
            "its reference, so its volumes and shapes are not a new measurement.",
        )
    stands_in = segments_any_contrast(settings) and not lender["t1w"]
    uses_layers = not (imports.labels or "layers" in settings.steps.skip)
    fine: list[Scan] | None = [] if uses_layers and settings.anatomy.segmenter == 2 else None
    if (
        imports.session != visit.session and not stands_in
    ):  # the subfields of the session that provides the T1w
        replace(reader, findings=Findings()).structural("t2w", lender["t2w"], fine=fine)
    t2w_paths = (lender if stands_in else images)["t2w"]
    scans = {
        "t1w": reader.structural("t1w", lender["t1w"], imports.grids, fine),
        "t2w": reader.structural("t2w", t2w_paths, imports.grids, fine),
        "flair": reader.structural("flair", lender["flair"]) if stands_in else (),
    }
    # Without a T1w or T2w, one of the other images has to be the reference.
    if (imports.labels and not any(scans.values())) or not settings.steps.anat_only:
        scans |= {name: reader.plain(name, images[name]) for name in ("mese", "gre")}
        scans["gre"] = with_polar_parts(scans["gre"], findings.notes)
        dwi_paths, fieldmap_paths = images["dwi"], images["fieldmaps"]
    else:
        scans |= {"mese": (), "gre": ()}
        dwi_paths, fieldmap_paths = [], []
    qsiprep = None if settings.steps.anat_only else options.derivative("qsiprep")
    fieldmaps: tuple[Scan, ...] = ()
    if qsiprep:
        with_raw = replace(search, raw_dwi=dwi_paths, all_images=session.all_images)
        dwi, dwi_reference = QsiPrep().find(qsiprep, with_raw)
    else:
        bare = field_only_series(reader, dwi_paths)
        dwi, dwi_reference = reader.diffusion([p for p in dwi_paths if p not in bare]), None
        if dwi_paths:
            fieldmaps = read_field_sources(
                reader, [*fieldmap_paths, *bare], dwi, session.all_images
            )
    scans["dwi"] = dwi
    segmenter = settings.anatomy.segmenter
    reference = _choose_reference(
        settings.bids_dir / visit.folder, scans, imports, segmenter, findings
    )
    labels = imports.labels
    if scans["t1w"]:
        findings.downgrade_problems("t2w", "error", "The other images were processed without it.")
        findings.downgrade_problems("flair", "warning", "No FLAIR is needed when there is a T1w.")
        labels = labels and _placed(labels, imports, scans, findings)
    if qsiprep or settings.steps.ex_vivo or "distortion" in settings.steps.skip:
        findings.downgrade_problems("fieldmaps", "warning", "This run needs no field map.")
    maps: tuple[ImportedMap, ...] = ()
    if reference and (folder := options.derivative("maps")):
        from hippo_bids.io.importers.maps import Maps  # loads SciPy's image filters

        with findings.reading("maps"):
            maps = Maps().find(folder, replace(search, reference=reference))
    return Visit(
        visit,
        reference,
        "T1w" if reference is None or scans["t1w"] else reference.suffix,
        t1w=scans["t1w"],
        t2w=scans["t2w"],
        flair=scans["flair"] if reference in scans["flair"] else (),
        fine_scans=tuple(fine or ()),
        is_enhanced=reference is not None and is_enhanced(reference),
        dwi=() if findings.has_problem("dwi") else dwi,  # do not process an incomplete protocol
        dwi_is_preprocessed=bool(qsiprep),
        dwi_reference=dwi_reference,
        fieldmaps=fieldmaps,
        mese=scans["mese"],
        gre=scans["gre"],
        labels=labels,
        hippunfold=imports.hippunfold,
        maps=maps,
        borrows_t1w=imports.session != visit.session,
        notes=tuple(dict.fromkeys(findings.notes)),
        problems=tuple(dict.fromkeys(findings.problems)),
    )


def find_visits(settings: Settings, subject: str) -> list[Visit]:
    """The requested sessions of one participant, from the first on. Reads no voxels."""
    sessions = sort_files(settings, subject)
    wanted = settings.inputs.session_label
    requested = [label for label in sessions if not wanted or label in wanted]
    usable = [label for label in requested if sessions[label].has_inputs]
    unused = Findings()
    for label in sessions:
        if label not in usable and (label in requested or label is None):
            unused.notes += sessions[label].findings.notes
            for _, message in sessions[label].findings.problems:
                unused.note("warning", message, code="input-unusable")
            if label is not None:
                unused.note("skipped", f"ses-{label} has no image that hippo-bids uses.")
    if not usable:
        where = f" in session {listing(list(wanted))}" if wanted else ""
        reasons = " ".join(note.text for note in unused.notes[:6])
        raise InputError(
            settings.bids_dir / f"sub-{subject}",
            f"it has no T1w, T2w, FLAIR, diffusion or multi-echo image{where}. {reasons}".strip(),
            "Check its files, or leave it out with --participant-label",
        )
    sessions[usable[0]].findings.notes += unused.notes
    return [_read_visit(settings, VisitId(subject, label), sessions) for label in usable]
