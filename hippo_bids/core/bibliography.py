"""The works that the methods cite, as text and as BibTeX."""

from __future__ import annotations

import re
import tomllib
from functools import cache
from pathlib import Path

# The length of a title that identifies a work. Format 1 stored some titles without their subtitles.
_TITLE_START = 35


@cache
def _works() -> dict[str, dict[str, str]]:
    return tomllib.loads(Path(__file__).with_suffix(".toml").read_text(encoding="utf-8"))


def cite(key: str) -> str:
    """The reference as reports print it and records store it."""
    work = _works()[key]
    names = [author.partition(",")[0] for author in work["author"].split(" and ")]
    authors = f"{names[0]} et al." if len(names) > 2 or "others" in names else " and ".join(names)
    parts = (f"{authors} {work.get('year', '')}".strip(), work["title"], work.get("journal"))
    text = " ".join(part if part.endswith((".", "?")) else f"{part}." for part in parts if part)
    return f"{text} doi:{work['doi']}" if "doi" in work else text


def key_of(reference: str) -> str | None:
    """None for a work that is not in the bibliography."""
    starts = ((key, work["title"][:_TITLE_START]) for key, work in _works().items())
    return next((key for key, start in starts if start in reference), None)


def bibtex(key: str) -> str:
    work = dict(_works()[key])
    # Braces keep a style from lowering the capitals of an abbreviation.
    work["title"] = re.sub(r"\b(\w+[A-Z]\w*|[A-Z]\d*)\b", r"{\1}", work["title"])
    fields = "".join(f"  {name} = {{{value}}},\n" for name, value in work.items())
    return f"@{'article' if 'journal' in work else 'misc'}{{{key},\n{fields}}}\n"
