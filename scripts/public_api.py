"""The public Python names, found without importing the package.

A name is public if it is in an ``__all__``, if it is defined in a module that the manual imports
from, or if a release offered it.
"""

import ast
import json
import re
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path

ROOT = Path(__file__).parents[1]


def _offered(path: Path, is_in_manual: bool) -> Iterator[str]:
    for node in ast.parse(path.read_text("utf-8")).body:
        match node:
            case ast.Assign([ast.Name("__all__")], value):
                yield from ast.literal_eval(value)
            case ast.FunctionDef(name) | ast.ClassDef(name) if is_in_manual and name[0] != "_":
                yield name


def public_names() -> dict[str, list[str]]:
    """The names of each public module, in alphabetical order."""
    manual = "".join(page.read_text("utf-8") for page in ROOT.glob("docs/*.md"))
    imported = set(re.findall(r"^from (hippo_bids[\w.]*) import", manual, re.MULTILINE))
    names = defaultdict(set)
    for path in ROOT.glob("hippo_bids/**/*.py"):
        module = ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")
        if module in imported or "__all__" in path.read_text("utf-8"):
            names[module].update(_offered(path, module in imported))
    for release in ROOT.glob("tests/released/*/interface.json"):
        for entry in json.loads(release.read_text("utf-8"))["python"]:
            module, name = entry.split(":")
            names[module].add(name)
    return {module: sorted(names[module]) for module in sorted(names) if names[module]}
