"""Describe the public interface of the hippo_bids that is imported, as plain data.

At a release, from the root of its checkout:

    python tests/released/interface.py > tests/released/VERSION/interface.json
"""

import argparse
import dataclasses
import importlib
import inspect
import json
import re
import sys
from contextlib import suppress
from pathlib import Path
from unittest import mock

COMMANDS = {"hippo-bids": "main", "hippo-bids-demo": "demo", "hippo-bids-slurm": "slurm"}


def parameters(function):
    """Each as its name, its kind and its default, which is None if it is required."""
    return [
        [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)]
        for p in inspect.signature(function).parameters.values()
    ]


def describe(item):
    """The parameters of whatever can be called, and the same for a class's public members."""
    description = {}
    if inspect.isclass(item):
        names = {
            name for name in dir(item) if not name.startswith("_") and name not in dir(Exception)
        }
        description["members"] = {name: describe(getattr(item, name)) for name in sorted(names)}
        if dataclasses.is_dataclass(item):
            description["members"] |= {field.name: {} for field in dataclasses.fields(item)}
        description["abstract"] = sorted(getattr(item, "__abstractmethods__", ()))
    if callable(item) and (inspect.isclass(item) or inspect.isroutine(item)):
        with suppress(ValueError):  # a plain exception has no signature
            description["parameters"] = parameters(item)
    return description


def flags(command):
    """Of the parser that the command builds, caught as it is about to parse."""
    main = importlib.import_module(f"hippo_bids.cli.{COMMANDS[command]}").main
    with mock.patch.object(argparse.ArgumentParser, "_parse_known_args", autospec=True) as parse:
        parse.side_effect = SystemExit
        with suppress(SystemExit):
            main([])
    return {
        flag: {"nargs": a.nargs, "choices": list(a.choices or ()), "default": repr(a.default)}
        for a in parse.call_args.args[0]._actions
        for flag in a.option_strings or [a.dest]
    }


def public_names(checkout):
    """By module: its ``__all__``, and for one that the manual names, all that it defines."""
    manual = "".join(page.read_text() for page in checkout.glob("docs/*.md"))
    shown = set(re.findall(r"hippo_bids(?:\.[a-z_]+)+", manual))
    names = {}
    for path in sorted(checkout.glob("hippo_bids/**/*.py")):
        name = ".".join(path.relative_to(checkout).with_suffix("").parts).removesuffix(".__init__")
        source = path.read_text()
        if "__all__" in source or name in shown:
            defined = re.findall(r"^(?:def |class )?([A-Za-z]\w*)(?:[(:]| =)", source, re.M)
            module = importlib.import_module(name)
            own = [n for n in defined if hasattr(module, n)] if name in shown else []
            names[name] = sorted({*getattr(module, "__all__", ()), *own})
    return names


if __name__ == "__main__":
    sys.path.insert(0, "")
    python = {
        f"{module}:{name}": describe(getattr(importlib.import_module(module), name))
        for module, names in public_names(Path.cwd()).items()
        for name in names
    }
    entries = {
        "python": python,
        "flags": {f"{c} {f}": d for c in COMMANDS for f, d in flags(c).items()},
    }
    blocks = (
        f'"{kind}": {{\n'
        + ",\n".join(f"{json.dumps(k)}: {json.dumps(v)}" for k, v in items.items())
        + "\n}"
        for kind, items in entries.items()
    )
    print("{\n" + ",\n".join(blocks) + "\n}")
