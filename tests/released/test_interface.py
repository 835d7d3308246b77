"""Programs written against a release keep working. The folders of versions are never edited."""

import importlib
import json
from pathlib import Path

import pytest

from tests.released.interface import COMMANDS, describe, flags

RELEASES = [json.loads(path.read_text()) for path in Path(__file__).parent.glob("*/interface.json")]


def breaks(old, new):
    """Every way in which a call or a subclass that suited ``old`` could fail with ``new``."""
    for name, member in old.get("members", {}).items():
        if name not in new.get("members", {}):
            yield f"{name} is gone"
        else:
            yield from (f"{name}: {fault}" for fault in breaks(member, new["members"][name]))
    for name in set(new.get("abstract", ())) - set(old.get("abstract", ())):
        yield f"subclasses must now have {name}"
    if "parameters" not in old:
        return
    parameters = new.get("parameters", [])
    places = {name: place for place, (name, *_) in enumerate(parameters)}
    for place, (name, kind, default) in enumerate(old["parameters"]):
        if name not in places:
            yield f"{name} is gone"
        elif kind != "KEYWORD_ONLY" and (place, kind) != (
            places[name],
            parameters[places[name]][1],
        ):
            yield f"{name} has moved"
        elif default not in (None, parameters[places[name]][2]):
            yield f"{name} has another default"
    known = {name for name, *_ in old["parameters"]}
    for name, kind, default in parameters:
        if name not in known and default is None and not kind.startswith("VAR_"):
            yield f"{name} is now required"


@pytest.mark.parametrize("release", RELEASES)
def test_every_name_is_there_and_takes_the_same_calls(release):
    assert {"hippo_bids.core.image:Image", "hippo_bids.simulate.shape:crescent"} < {
        *release["python"]
    }
    faults = []
    for path, old in release["python"].items():
        module, name = path.split(":")
        new = describe(getattr(importlib.import_module(module), name))
        faults += [f"{path}: {fault}" for fault in breaks(old, new)]
    assert faults == []


@pytest.mark.parametrize("release", RELEASES)
def test_every_flag_is_there_with_its_choices_and_default(release):
    current = {f"{c} {flag}": about for c in COMMANDS for flag, about in flags(c).items()}
    for flag, old in release["flags"].items():
        new = current[flag]
        assert (new["nargs"], new["default"]) == (old["nargs"], old["default"]), flag
        assert not new["choices"] or set(old["choices"]) <= set(new["choices"]), flag


@pytest.mark.parametrize(
    ("changed", "faults"),
    [
        (lambda image, order=1, fill=0, *, threads=1: None, []),
        (lambda picture, order=1: None, ["image is gone", "picture is now required"]),
        (lambda image, fill=0, order=1: None, ["order has moved"]),
        (lambda image, *, order=1: None, ["order has moved"]),
        (lambda image, order=3: None, ["order has another default"]),
    ],
)
def test_a_break_is_noticed(changed, faults):
    assert list(breaks(describe(lambda image, order=1: None), describe(changed))) == faults
