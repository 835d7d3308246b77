"""Rendering pages that work offline, with all text from the dataset escaped."""

from __future__ import annotations

import base64
from functools import cache
from pathlib import Path
from typing import Any
from urllib.parse import quote

import jinja2
from markupsafe import Markup

from hippo_bids import __version__


def _asset(name: str) -> Markup:
    """One of our own style sheets or scripts, for embedding in the page."""
    return Markup((Path(__file__).with_name("assets") / name).read_text("utf-8"))


@cache
def _environment() -> jinja2.Environment:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("hippo_bids.reports"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.globals["asset"] = _asset
    environment.policies["json.dumps_kwargs"] = {"separators": (",", ":"), "allow_nan": False}
    return environment


def render(template_name: str, **context: Any) -> str:
    return _environment().get_template(template_name).render({"version": __version__} | context)


def link(path: Path | str) -> str:
    """The address of a file, from a page in the output folder."""
    return quote(Path(path).as_posix().lstrip("/"))


def data_uri(content: bytes, mime: str) -> str:
    return f"data:{mime};base64,{base64.b64encode(content).decode('ascii')}"
