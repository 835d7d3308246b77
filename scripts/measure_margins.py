"""Find the tests that pass by less than their results vary between seeds and CPUs.

    python scripts/measure_margins.py FOLDER [PYTEST_ARGUMENTS…]

The tests run once for each variant below, in a copy of the checkout inside FOLDER, with every
numeric assertion recorded. A variant whose record is already there is not run again.
"""

from __future__ import annotations

import ast
import json
import os
import shutil
import subprocess
import sys
from collections import Counter, defaultdict
from pathlib import Path

CHECKOUT = Path(__file__).parents[1]
_NO_AVX512 = "X86_V4 AVX512_ICL AVX512_SPR"
VARIANTS = {
    "this-cpu": {"MARGINS_SEED_SHIFT": "0"},
    "avx2": {
        "MARGINS_SEED_SHIFT": "1000",
        "NPY_DISABLE_CPU_FEATURES": _NO_AVX512,
        "NUMBA_CPU_NAME": "haswell",
        "NUMBA_CPU_FEATURES": "",
        "OPENBLAS_CORETYPE": "Haswell",
    },
    "no-avx": {
        "MARGINS_SEED_SHIFT": "2000",
        "NPY_DISABLE_CPU_FEATURES": f"X86_V3 {_NO_AVX512}",
        "NUMBA_CPU_NAME": "generic",
        "OPENBLAS_CORETYPE": "Nehalem",
    },
    "other-seed": {"MARGINS_SEED_SHIFT": "3000"},
}
_RECORDED = (ast.Lt, ast.LtE, ast.Gt, ast.GtE, ast.Eq)


def _recording(claim: ast.expr, name: str) -> ast.expr:
    """The claim of an assertion, with each comparison that must hold handed to the recorder."""
    match claim:
        case ast.Compare(left, ops, rest) if all(isinstance(op, _RECORDED) for op in ops):
            site = f"{name}:{claim.lineno}:{claim.col_offset}"
            names = [type(op).__name__ for op in ops]
            call = ast.parse(f"__import__('margin_recorder').compare({site!r}, {names})").body[0]
            call.value.args += [left, *rest]
            return call.value
        case ast.BoolOp(ast.And(), values):
            claim.values = [_recording(value, name) for value in values]
        case ast.Call(ast.Attribute(inner, "all"), []):
            claim.func.value = _recording(inner, name)
        case ast.Call(ast.Name("all"), [ast.GeneratorExp() as generator]):
            generator.elt = _recording(generator.elt, name)
    return claim


def _copy_with_recording(copy: Path) -> None:
    shutil.rmtree(copy, ignore_errors=True)
    shutil.copytree(CHECKOUT, copy, ignore=shutil.ignore_patterns(".venv", ".git", "__pycache__"))
    for path in copy.glob("tests/**/*.py"):
        tree = ast.parse(path.read_text())
        for node in ast.walk(tree):
            if isinstance(node, ast.Assert):
                node.test = _recording(node.test, path.relative_to(copy).as_posix())
        path.write_text(ast.unparse(tree))


def _run(copy: Path, record: Path, variables: dict[str, str], arguments: list[str]) -> None:
    partial = record.with_suffix(".partial")
    partial.write_text("")
    variables = variables | {
        "MARGINS_FILE": str(partial),
        "PYTHONPATH": os.pathsep.join([str(copy), str(copy / "scripts")]),
        "OMP_NUM_THREADS": "1",
        "OPENBLAS_NUM_THREADS": "1",
    }
    command = [sys.executable, "-m", "pytest", "-q", "--tb=short", "-p", "margin_recorder"]
    with record.with_suffix(".log").open("w") as log:
        subprocess.run([*command, *arguments], cwd=copy, env=os.environ | variables, stdout=log)
    partial.rename(record)


def _narrow_margins(records: list[Path]) -> list[str]:
    slacks, bounds = defaultdict(list), {}
    for record in records:
        seen: Counter[tuple[str, str]] = Counter()
        for test, site, slack, bound in map(json.loads, record.read_text().splitlines()):
            seen[test, site] += 1
            key = (test, site, seen[test, site])
            slacks[key].append(slack)
            bounds[key] = bound
    lines = {}
    for key, values in slacks.items():
        if min(values) < max(values) - min(values):
            margins = ", ".join(f"{value:.3g}" for value in values)
            lines[key[:2]] = f"{key[0]} at {key[1]}: margins {margins} to {bounds[key]:.3g}"
    return list(lines.values())


def main() -> int:
    folder, arguments = Path(sys.argv[1]).resolve(), sys.argv[2:]
    _copy_with_recording(folder / "checkout")
    records = [folder / f"{name}.jsonl" for name in VARIANTS]
    for record, variables in zip(records, VARIANTS.values(), strict=True):
        if not record.exists():
            _run(folder / "checkout", record, variables, arguments)
    problems = _narrow_margins(records) + [
        f"{record.stem}: {line}"
        for record in records
        for line in record.with_suffix(".log").read_text().splitlines()
        if line.startswith(("FAILED", "ERROR"))
    ]
    print("\n".join(problems) or "Every margin is wider than its spread.")
    return int(bool(problems))


if __name__ == "__main__":
    sys.exit(main())
