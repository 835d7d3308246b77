"""Every public name documents its parameters, shapes and result, and returns public types."""

import dataclasses
import importlib
import inspect
import re
import runpy
import sys
import typing
from functools import cached_property
from pathlib import Path

import pytest

from hippo_bids.core.image import Array

NAMES = runpy.run_path(Path(__file__).parents[1] / "scripts/public_api.py")["public_names"]()
# The names that implement a published method, and an author whom the docstring must cite.
PUBLISHED = {
    "hippo_bids.diffusion": {"denoise": "Veraart", "unring": "Kellner", "super_resolve": "Manj"},
    "hippo_bids.microstructure": {
        "Tensor": "Basser",
        "Dki": "Jensen",
        "Noddi": "Zhang",
        "Sandi": "Palombo",
        "Qti": "Westin",
    },
    "hippo_bids.shape": {"fit_model": "Gao", "refit_model": "Gao", "measure_model": "Gao"},
    "hippo_bids.spaces": {"register_to_template": "Avants"},
    "hippo_bids.stats": {"benjamini_hochberg": "Benjamini", "tfce_p": "Smith"},
    "hippo_bids.tractography": {"track": "Beaujoin", "tracking_field": "Descoteaux"},
    "hippo_bids.vessels": {
        "map_vessels": "Buch",
        "vesselness": "Frangi",
        "map_susceptibility": "Schweser",
    },
}


def public_objects(module):
    items = {name: getattr(importlib.import_module(module), name) for name in NAMES[module]}
    return {
        n: item for n, item in items.items() if inspect.isclass(item) or inspect.isroutine(item)
    }


def entries(docstring, *titles):
    """The description of each name in these sections of a NumPy-style docstring."""
    found = {}
    parts = re.split(r"^(\w[\w ]*)\n-{3,}\n", docstring, flags=re.M)
    for title, body in zip(parts[1::2], parts[2::2], strict=True):
        for names, text in re.findall(r"^(\S.*)\n((?: +.*\n?)+)", body, re.M) * (title in titles):
            found |= dict.fromkeys(re.findall(r"\w+", names.partition(":")[0]), text)
    return found


def own_types(annotation):
    if inspect.isclass(annotation) and annotation.__module__.startswith(("hippo_bids", __name__)):
        yield annotation
    for argument in annotation if isinstance(annotation, list) else typing.get_args(annotation):
        yield from own_types(argument)


def undescribed(annotations, described):
    for name, annotation in annotations.items():
        if name not in described:
            yield f"does not describe {name}"
        elif re.fullmatch(r"Array( \| None)?", str(annotation)) and not re.search(
            r"\(.*\)|shape", described[name], re.S
        ):
            yield f"gives no shape for {name}"


def arguments(function):
    parameters = inspect.signature(function).parameters.values()
    return {p.name: p.annotation for p in parameters if p.name not in ("self", "cls")}


def function_faults(function, docstring, public):
    """Without arguments, the summary line is enough to say what is returned."""
    if not docstring:
        yield "has no docstring"
    yield from undescribed(arguments(function), entries(docstring, "Parameters"))
    result = function.__annotations__.get("return")
    if isinstance(result, str):
        result = eval(result, vars(sys.modules[function.__module__]))
    if result and arguments(function) and not entries(docstring, "Returns", "Yields"):
        yield "does not describe its result"
    yield from (f"returns {t.__name__}, which is not public" for t in {*own_types(result)} - public)


def faults(item, public):
    docstring = inspect.cleandoc(item.__doc__ or "")
    if not inspect.isclass(item):
        yield from function_faults(inspect.unwrap(item), docstring, public)
        return
    if not docstring or docstring.startswith(f"{item.__name__}("):
        yield "has no docstring"
    wanted = {}
    if dataclasses.is_dataclass(item):
        wanted = {f.name: f.type for f in dataclasses.fields(item) if f.name[0] != "_"}
    elif inspect.isfunction(item.__init__):
        wanted = arguments(item.__init__)
    inherited = "\n".join(inspect.cleandoc(base.__doc__ or "") for base in item.__mro__)
    yield from undescribed(wanted, entries(inherited, "Parameters", "Attributes"))
    for name, member in vars(item).items():
        function = member.func if isinstance(member, cached_property) else member
        function = getattr(function, "fget", getattr(function, "__func__", function))
        if name[0] != "_" and inspect.isfunction(function):
            text = inspect.getdoc(getattr(item, name)) or ""
            yield from (f"{name} {fault}" for fault in function_faults(function, text, public))


@pytest.mark.parametrize("module", NAMES)
def test_public_names_are_documented(module):
    public = {item for other in NAMES for item in public_objects(other).values()}
    items = public_objects(module)
    found = [f"{name}: {fault}" for name, item in items.items() for fault in faults(item, public)]
    for name, author in PUBLISHED.get(module, {}).items():
        if author not in items[name].__doc__:
            found.append(f"{name}: does not cite {author}")
    assert not found, "\n".join(found)


def test_each_omission_is_noticed():
    @dataclasses.dataclass
    class Hidden:
        size: int

    def scale(values: "Array", factor: float) -> list[Hidden]:
        """Scale values.

        Parameters
        ----------
        values
            Some numbers.
        """

    assert list(faults(Hidden, set())) == ["has no docstring", "does not describe size"]
    assert list(faults(scale, set())) == [
        "gives no shape for values",
        "does not describe factor",
        "does not describe its result",
        "returns Hidden, which is not public",
    ]
