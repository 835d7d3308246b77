"""Finding the T1w of each requested space in a TemplateFlow folder.

The folder lists a file that is not fetched yet as empty, or as a broken link.
"""

from __future__ import annotations

import shlex
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

from hippo_bids.core.errors import InputError
from hippo_bids.core.notes import Note
from hippo_bids.core.text import listing, natural_key
from hippo_bids.io.bids.sidecars import read_json
from hippo_bids.io.templates.catalogue import Reading, read_spaces


@dataclass(frozen=True)
class Space:
    """A TemplateFlow template. ``resolution`` is its index there, not always millimetres."""

    template: str
    cohort: str | None = None
    resolution: int | None = None

    @property
    def label(self) -> str:
        """The value of ``space-`` in file names."""
        return self.template + (f"+{self.cohort}" if self.cohort else "")

    def __str__(self) -> str:
        return self.label + ("" if self.resolution is None else f":res-{self.resolution}")


@dataclass(frozen=True)
class Template:
    """``space`` has the resolution that was found, or None if the template has only one."""

    space: Space
    t1w: Path


def _is_fetched(path: Path) -> bool:
    return path.is_file() and path.stat().st_size > 0


def _as_template(root: Path, name: Path) -> Template | None:
    """The template that a file holds; None unless it is a whole-head or whole-brain image."""
    entities = dict(pair.partition("-")[::2] for pair in name.name.split("_")[:-1])
    template, cohort, resolution = (entities.pop(key, "") for key in ("tpl", "cohort", "res"))
    if entities not in ({}, {"desc": "brain"}) or not (resolution or "0").isdecimal():
        return None
    space = Space(template, cohort or None, int(resolution) if resolution else None)
    return Template(space, root / name)


def _candidates(root: Path, text: str, reading: Reading) -> list[Template]:
    """The template's T1w images, or the reason why the argument cannot be used."""
    source = f"--output-spaces {text}"
    if reading.template not in reading.templates:
        cause = f"neither TemplateFlow nor {root} has a template of this name"
        raise InputError(source, cause, f"Choose from {', '.join(reading.templates)}")
    description, species = root / f"tpl-{reading.template}/template_description.json", None
    if _is_fetched(description):
        species = read_json(description).get("Species")
    species = str(species or reading.species)
    if not any(word in species.lower() for word in ("human", "homo")):
        cause = f"this is a template of another species ({species})"
        raise InputError(source, cause, "Choose a human template")
    # In reverse order, the skull-stripped image comes first. It suits both stripped and whole-head
    # scans.
    names = sorted(map(Path, reading.t1w_names), reverse=True)
    candidates = [found for name in names if (found := _as_template(root, name))]
    # fsaverage has a volume too, but fsaverage5 and a density can only mean its surface.
    if not candidates or ":den-" in text or text.partition(":")[0] != reading.template:
        cause = "this space has no T1w volume to register to"
        raise InputError(source, cause, "Choose a volume template, such as MNI152NLin2009cAsym")
    if reading.refusal:  # of a template that exists, only the cohort can be wrong
        choices = sorted((f":cohort-{cohort}" for cohort in reading.cohorts), key=natural_key)
        cause = "it has no such cohort" if ":cohort-" in text else "it needs a cohort"
        remedy = f"Add one of {listing(choices)}" if choices else "Leave the cohort out"
        raise InputError(source, cause, remedy)
    return candidates


def fetch_command(root: Path, space: Space) -> str:
    words = ["templateflow", "get", space.template, "--suffix", "T1w"]
    words += ["--cohort", space.cohort] if space.cohort else []
    words += [] if space.resolution is None else ["--res", str(space.resolution)]
    return f"TEMPLATEFLOW_HOME={shlex.quote(str(root))} {shlex.join(words)}"


def _choose(root: Path, text: str, candidates: list[Template], spec: Mapping[str, str]) -> Template:
    """The template of the requested cohort and resolution; by default the first that is cached."""
    candidates = [each for each in candidates if each.space.cohort == spec.get("cohort")]
    resolutions = sorted({c.space.resolution for c in candidates}, key=lambda index: index or 0)
    cached = {candidate.space.resolution for candidate in candidates if _is_fetched(candidate.t1w)}
    resolution = next((index for index in resolutions if index in cached), None)
    if spec.get("res", "").isdecimal():
        resolution = int(spec["res"])
    elif not cached and resolutions:
        resolution = resolutions[0]
    if resolution not in resolutions:
        choices = [f":res-{index}" for index in resolutions if index is not None]
        remedy = f"Choose from {listing(choices)}" if choices else "Leave the resolution out"
        raise InputError(f"--output-spaces {text}", "it has no T1w of this resolution", remedy)
    candidates = [candidate for candidate in candidates if candidate.space.resolution == resolution]
    for candidate in candidates:
        if _is_fetched(candidate.t1w):
            return candidate
    command = fetch_command(root, candidates[-1].space)
    raise InputError(
        candidates[-1].t1w,
        "this template is not cached, and hippo-bids downloads nothing",
        f"Run `{command}` where there is a network, or give --templateflow-dir; in a container, "
        "mount that folder",
    )


def templates_of(root: Path, text: str, reading: Reading, notes: list[Note]) -> list[Template]:
    """The cached T1w of each space in one argument, or an error that says how to get it."""
    if not reading.is_standard:
        reason = "is not a template: results in the participant's own space are always written"
        notes.append(Note("skipped", f"--output-spaces {text} {reason}."))
        return []
    candidates, templates = _candidates(root, text, reading), []
    for spec in reading.specs:
        templates.append(found := _choose(root, text, candidates, spec))
        if found.space.resolution is not None and not spec.get("res", "").isdecimal():
            why = (
                "res-native is not a resolution of the template"
                if "res" in spec
                else "No resolution was named"
            )
            notes.append(Note("assumed", f"{why}, so {found.space} is used: the first one cached."))
    return templates


def find_templates(root: Path, texts: tuple[str, ...], notes: list[Note]) -> list[Template]:
    readings = zip(texts, read_spaces(root, texts) if texts else (), strict=True)
    found = (
        each for text, reading in readings for each in templates_of(root, text, reading, notes)
    )
    return list(dict.fromkeys(found))
