"""Self-contained pages in which the dataset's text stays text."""

from __future__ import annotations

import base64
from functools import cache
from typing import Any

import jinja2

from hippo_bids import __version__


@cache
def _environment() -> jinja2.Environment:
    return jinja2.Environment(
        loader=jinja2.PackageLoader("hippo_bids.reports"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )


def render(template_name: str, **context: Any) -> str:
    return _environment().get_template(template_name).render({"version": __version__} | context)


def data_uri(content: bytes, mime: str) -> str:
    return f"data:{mime};base64,{base64.b64encode(content).decode('ascii')}"
