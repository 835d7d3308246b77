"""Finding a template's T1w in a TemplateFlow folder.

The ``templateflow`` package is never imported: that alone writes to the folder, which may be
read-only. The folder lists a file that is not fetched yet as empty, or as a broken link.
"""

from __future__ import annotations

import json
import shlex
import zipfile
from dataclasses import dataclass
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from hippo_bids.core.errors import InputError
from hippo_bids.core.text import listing, natural_key
from hippo_bids.io.bids.sidecars import read_json
from hippo_bids.settings.spaces import Space

_PATTERNS = ("*_T1w.nii*", "cohort-*/*_T1w.nii*")
_DESCRIPTION = "template_description.json"


@dataclass(frozen=True)
class Template:
    """``space`` has the resolution that was found, None if the template has but one."""

    space: Space
    t1w: Path


def _archive() -> zipfile.Path | None:
    """The list of the public archive that the package ships."""
    package = find_spec("templateflow")
    path = Path((package and package.origin) or "").parent / "conf/templateflow-skel.zip"
    return zipfile.Path(path) if path.is_file() else None


def _is_fetched(path: Path) -> bool:
    return path.is_file() and path.stat().st_size > 0


def _listed_names(root: Path, folder: str) -> set[Path]:
    """Of the template's T1w images, fetched or not, relative to ``root``."""
    names = {path.relative_to(root) for p in _PATTERNS for path in (root / folder).glob(p)}
    if archive := _archive():
        listed = (Path(name) for name in archive.root.namelist() if name.startswith(f"{folder}/"))
        names |= {name for name in listed if name.match(_PATTERNS[0])}
    return names


def _description(root: Path, folder: str) -> dict[str, Any]:
    if _is_fetched(path := root / folder / _DESCRIPTION):
        return read_json(path)
    archive = _archive()
    if archive and (archive / folder / _DESCRIPTION).is_file():
        return dict(json.loads((archive / folder / _DESCRIPTION).read_bytes() or "{}"))
    return {}


def _as_template(root: Path, name: Path) -> Template | None:
    """None unless it is the whole head or the whole brain."""
    entities = dict(pair.partition("-")[::2] for pair in name.name.split("_")[:-1])
    template, cohort, resolution = (entities.pop(key, "") for key in ("tpl", "cohort", "res"))
    if entities not in ({}, {"desc": "brain"}) or not (resolution or "0").isdecimal():
        return None
    space = Space(template, cohort or None, int(resolution) if resolution else None)
    return Template(space, root / name)


def _unknown(root: Path, space: Space) -> InputError:
    archive = _archive()
    folders = {path.name for path in root.glob("tpl-*")}
    folders |= {path.name for path in archive.iterdir()} if archive else set()
    if f"tpl-{space.template}" in folders:
        cause = "this template has no T1w volume to register to"
        remedy = "Choose a volume template, such as MNI152NLin2009cAsym"
    else:
        cause = f"neither TemplateFlow nor {root} has a template of this name"
        remedy = f"Choose from {', '.join(sorted(name[4:] for name in folders))}"
    return InputError(f"--output-spaces {space}", cause, remedy)


def _narrow(candidates: list[Template], space: Space) -> list[Template]:
    """Those of the cohort and resolution. By default that is the first one that is cached."""
    source = f"--output-spaces {space}"
    cohorts = {candidate.space.cohort for candidate in candidates}
    if space.cohort not in cohorts:
        choices = sorted((f":cohort-{cohort}" for cohort in cohorts if cohort), key=natural_key)
        cause = "it has no such cohort" if space.cohort else "it needs a cohort"
        remedy = f"Add one of {listing(choices)}" if choices else "Leave the cohort out"
        raise InputError(source, cause, remedy)
    candidates = [candidate for candidate in candidates if candidate.space.cohort == space.cohort]
    resolutions = sorted({c.space.resolution for c in candidates}, key=lambda index: index or 0)
    cached = {candidate.space.resolution for candidate in candidates if _is_fetched(candidate.t1w)}
    default = next((index for index in resolutions if index in cached), resolutions[0])
    resolution = default if space.resolution is None else space.resolution
    if resolution not in resolutions:
        choices = [f":res-{index}" for index in resolutions if index is not None]
        remedy = f"Choose from {listing(choices)}" if choices else "Leave the resolution out"
        raise InputError(source, "it has no T1w of this resolution", remedy)
    return [candidate for candidate in candidates if candidate.space.resolution == resolution]


def fetch_command(root: Path, space: Space) -> str:
    words = ["templateflow", "get", space.template, "--suffix", "T1w"]
    words += ["--cohort", space.cohort] if space.cohort else []
    words += [] if space.resolution is None else ["--res", str(space.resolution)]
    return f"TEMPLATEFLOW_HOME={shlex.quote(str(root))} {shlex.join(words)}"


def find_template(root: Path, space: Space) -> Template:
    """The cached T1w of a space, or an error that says how to get it."""
    folder = f"tpl-{space.template}"
    species = str(_description(root, folder).get("Species") or "human")
    if not any(word in species.lower() for word in ("human", "homo")):
        cause = f"this is a template of another species ({species})"
        raise InputError(f"--output-spaces {space}", cause, "Choose a human template")
    # Reversed, the brain alone comes before the head: it matches stripped and whole scans alike.
    names = sorted(_listed_names(root, folder), reverse=True)
    candidates = [found for name in names if (found := _as_template(root, name))]
    if not candidates:
        raise _unknown(root, space)
    candidates = _narrow(candidates, space)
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
