import ast
from pathlib import Path
from typing import get_args

import hippo_bids
from hippo_bids.core import bibliography
from hippo_bids.core.notes import Code

SOURCES = {path: path.read_text() for path in Path(hippo_bids.__file__).parent.rglob("*.py")}


def calls(*names):
    for path, source in SOURCES.items():
        for node in ast.walk(ast.parse(source)):
            if isinstance(node, ast.Call) and ast.unparse(node.func).split(".")[-1] in names:
                yield f"{path.name}:{node.lineno}", node


def test_every_warning_and_flag_has_a_code():
    graded = [
        (place, call)
        for place, call in calls("Note", "note")
        if any(level in ast.unparse(call.args[:1]) for level in ("'warning'", "'flag'"))
    ]
    assert len(graded) > 50
    assert [place for place, call in graded if "code" not in [k.arg for k in call.keywords]] == []


def test_the_manual_explains_every_code():
    manual = (Path(__file__).parents[2] / "docs/outputs.md").read_text()
    assert [code for code in get_args(Code) if f"`{code}`" not in manual] == []


def test_every_cited_work_is_found_again_from_its_text():
    keys = {
        call.args[0].value for _, call in calls("cite") if isinstance(call.args[0], ast.Constant)
    }
    assert len(keys) > 20
    assert {key: bibliography.key_of(bibliography.cite(key)) for key in keys} == {
        k: k for k in keys
    }
