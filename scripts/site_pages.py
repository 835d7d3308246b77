"""MkDocs hooks that add the pages outside docs/, the API reference and the bibliography."""

import re
import runpy
import tomllib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from mkdocs.structure.files import File, Files

ROOT = Path(__file__).parents[1]
PUBLIC_NAMES = runpy.run_path(str(ROOT / "scripts/public_api.py"))["public_names"]()
TEXT_FILES = {name: f"{name.lower()}.md" for name in ("CITATION.cff", "LICENSE", "NOTICE")}
# The files at the repository's root, and their pages on the site.
ROOT_PAGES = {
    "README.md": "index.md",
    **{path.name: path.name.lower() for path in sorted(ROOT.glob("C*.md"))},
    **TEXT_FILES,
}


def _reference(work: dict[str, str]) -> str:
    authors = work["author"].replace(" and others", " et al.").replace(" and ", "; ")
    year = f" ({work['year']})" if "year" in work else ""
    source = [f"*{work['journal']}*"] if "journal" in work else []
    source += [work[key].replace("--", "–") for key in ("volume", "pages") if key in work]
    parts = [authors + year, work["title"], ", ".join(source)]
    text = " ".join(part if part.endswith((".", "?")) else f"{part}." for part in parts if part)
    doi = f" [doi:{work['doi']}](<https://doi.org/{work['doi']}>)" if "doi" in work else ""
    return text + doi


def _bibliography() -> str:
    works = tomllib.loads((ROOT / "hippo_bids/core/bibliography.toml").read_text("utf-8"))
    return (
        "# Bibliography\n\nThese are the works that the methods paragraphs cite. Each run lists "
        "those that it used in `logs/CITATION.md` and `logs/CITATION.bib`.\n\n"
        + "".join(f"- {line}\n" for line in sorted(map(_reference, works.values()), key=str.lower))
    )


def _api_page(module: str) -> str:
    """A name that the parent package offers too is described there."""
    parent = module.rpartition(".")[0]
    shared = [name for name in PUBLIC_NAMES[module] if name in PUBLIC_NAMES.get(parent, ())]
    blocks = [
        f"# {module}",
        f"::: {module}\n    options: {{members: [], show_root_heading: false}}",
    ]
    if shared:
        links = ", ".join(f"[`{name}`][{parent}.{name}]" for name in shared)
        blocks.append(f"This module also has {links}.")
    blocks += [f"::: {module}.{name}" for name in PUBLIC_NAMES[module] if name not in shared]
    return "\n\n".join(blocks) + "\n"


def _generated_pages() -> Iterator[tuple[str, str]]:
    for name, page in ROOT_PAGES.items():
        text = (ROOT / name).read_text("utf-8")
        yield page, f"# {name}\n\n```text\n{text}```\n" if name in TEXT_FILES else text
    yield "bibliography.md", _bibliography()
    for module in PUBLIC_NAMES:
        yield f"api/{module}.md", _api_page(module)


def on_config(config: Any) -> None:
    """List the manual's pages in the order of the README's table, and then any others."""
    table = (ROOT / "README.md").read_text("utf-8").partition("\n## Manual")[2]
    listed = re.findall(r"\]\(docs/([\w-]+\.md)", table)
    present = sorted(path.name for path in ROOT.glob("docs/*.md"))
    home, *about = ROOT_PAGES.values()
    config.nav = [
        {"Overview": home},
        {"Manual": [*dict.fromkeys([*listed, *present]), "bibliography.md"]},
        {"API reference": [{module: f"api/{module}.md"} for module in PUBLIC_NAMES]},
        {"About": about},
    ]


def on_files(files: Files, config: Any) -> Files:
    for page, text in _generated_pages():
        files.append(File.generated(config, page, content=text))
    return files


def on_page_markdown(markdown: str, page: Any, **_: Any) -> str:
    """Links are written for the repository. On the site, all its pages share one folder."""
    is_at_root = page.file.src_uri in ROOT_PAGES.values()
    for name, target in ROOT_PAGES.items():
        markdown = markdown.replace(f"]({'' if is_at_root else '../'}{name}", f"]({target}")
    return markdown.replace("](docs/", "](") if is_at_root else markdown


def on_page_content(html: str, **_: Any) -> str:
    """Show a docstring's Sphinx roles, such as :func:, as plain code."""
    return re.sub(r":(?:func|class|meth|attr):(?=<code>)", "", html)
