"""Parsing ``--output-spaces`` with niworkflows, and listing TemplateFlow's files for each space.

Importing either library writes to TemplateFlow's home, which may be read-only, and fixes the list
of templates for the rest of the process. They therefore run in a subprocess, on a temporary home
that lists the file names of the public archive and of the user's folder. Nothing is downloaded.
"""

from __future__ import annotations

import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Sequence
from contextlib import redirect_stdout
from dataclasses import asdict, dataclass
from functools import cache
from pathlib import Path
from typing import Any

_T1W_PATTERNS = ("tpl-*/*_T1w.nii*", "tpl-*/cohort-*/*_T1w.nii*")
_DESCRIPTION = "template_description.json"


@dataclass(frozen=True)
class Reading:
    """One parsed argument. ``specs`` has the modifiers of each space that it stands for.

    ``refusal`` is niworkflows' error message if the argument is invalid. ``t1w_names`` are the
    template's T1w images, fetched or not, relative to the folder. ``templates`` lists all known
    templates.
    """

    template: str
    is_standard: bool
    specs: list[dict[str, str]]
    refusal: str | None
    t1w_names: list[str]
    cohorts: list[str]
    species: str
    templates: list[str]


def _read(root: Path, texts: Sequence[str]) -> list[Reading]:
    from templateflow import api  # fills the empty home with the archive's names

    home = Path(os.environ["TEMPLATEFLOW_HOME"])
    # Indexing all of it takes ten seconds. A description is enough to make a template known.
    wanted = {f"tpl-{text.partition(':')[0]}" for text in texts}
    for path in [path for path in home.rglob("*") if path.is_file() and path.name != _DESCRIPTION]:
        if path.relative_to(home).parts[0] not in wanted or "_T1w.nii" not in path.name:
            path.unlink()
    for path in (path for pattern in _T1W_PATTERNS for path in root.glob(pattern)):
        placeholder = home / path.relative_to(root)
        placeholder.parent.mkdir(parents=True, exist_ok=True)
        placeholder.touch()

    from niworkflows.utils.spaces import NONSTANDARD_REFERENCES, Reference

    readings, templates = [], api.templates()
    for text in texts:
        name, specs, refusal = text.partition(":")[0], [], None
        try:
            references = Reference.from_string(text)
            name, specs = references[0].space, [reference.spec for reference in references]
        except (KeyError, ValueError) as error:
            refusal = " ".join(str(error).split())
        is_described = (home / f"tpl-{name}" / _DESCRIPTION).is_file()
        description: dict[str, Any] = api.get_metadata(name) if is_described else {}
        images = api.ls(name, suffix="T1w", extension=[".nii", ".nii.gz"])
        readings.append(
            Reading(
                name,
                name not in NONSTANDARD_REFERENCES,
                specs,
                refusal,
                [path.relative_to(home).as_posix() for path in images],
                [str(cohort) for cohort in api.TF_LAYOUT.get_cohorts(template=name)],
                str(description.get("Species") or "human"),
                templates,
            )
        )
    return readings


@cache
def read_spaces(root: Path, texts: tuple[str, ...]) -> list[Reading]:
    with tempfile.TemporaryDirectory(prefix="hippo-bids-templates-") as home:
        variables = {
            "TEMPLATEFLOW_HOME": os.path.realpath(home),
            "TEMPLATEFLOW_USE_DATALAD": "0",
            "MPLCONFIGDIR": f"{home}/.matplotlib",  # niworkflows loads it
        }
        # -P keeps this folder's modules from standing in for libraries of the same name.
        command = [sys.executable, "-P", __file__, str(root), *texts]
        result = subprocess.run(command, env=os.environ | variables, capture_output=True, text=True)
    if result.returncode:
        raise RuntimeError(f"TemplateFlow failed: {result.stderr.strip().splitlines()[-1:]}")
    return [Reading(**reading) for reading in json.loads(result.stdout)]


if __name__ == "__main__":
    with redirect_stdout(sys.stderr):
        answer = _read(Path(sys.argv[1]), sys.argv[2:])
    json.dump([asdict(reading) for reading in answer], sys.stdout)
