"""Options of the spaces stage."""

from __future__ import annotations

import os
import re
import sys
from argparse import ArgumentTypeError
from dataclasses import dataclass
from pathlib import Path

from hippo_bids.settings.general import absolute_path
from hippo_bids.settings.option import option

_LABEL = "[A-Za-z0-9]+"
# fMRIPrep's names for the participant's own space, which is always written.
_OWN_SPACES = ("T1w", "T2w", "anat")


@dataclass(frozen=True)
class Space:
    """A TemplateFlow template. ``resolution`` is its index there, not always millimetres."""

    template: str
    cohort: str | None = None
    resolution: int | None = None

    @property
    def label(self) -> str:
        """The value of ``space-`` in file names."""
        return self.template + (f"+{self.cohort}" if self.cohort else "")

    def __str__(self) -> str:
        return self.label + ("" if self.resolution is None else f":res-{self.resolution}")


def _space(text: str) -> Space:
    name, *modifiers = re.sub(r"^(\w+)\+", r"\1:cohort-", text.removeprefix("tpl-")).split(":")
    values = dict(modifier.partition("-")[::2] for modifier in modifiers)
    patterns = {"res": "[0-9]+", "cohort": _LABEL}
    if not (
        re.fullmatch(_LABEL, name)
        and len(values) == len(modifiers)
        and all(key in patterns and re.fullmatch(patterns[key], values[key]) for key in values)
    ):
        raise ArgumentTypeError(
            f"'{text}' is not TEMPLATE[:cohort-LABEL][:res-NUMBER], as in "
            "MNI152NLin2009cAsym:res-2; name a template again for a second resolution"
        )
    return Space(name, values.get("cohort"), int(values["res"]) if "res" in values else None)


def home_cache() -> Path | None:
    """The user's folder for caches; None for a user id without a home."""
    default = "~/Library/Caches" if sys.platform == "darwin" else "~/.cache"
    # Path.expanduser would raise for such a user.
    folder = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser(default))  # noqa: PTH111
    return folder if folder.is_absolute() else None


@dataclass(frozen=True)
class SpaceOptions:
    """Spaces"""

    output_spaces: tuple[Space, ...] = option(
        (),
        "also write labels and maps in these TemplateFlow spaces, with the transforms, as in "
        "MNI152NLin2009cAsym:res-2 or MNIPediatricAsym:cohort-3 (default: none)",
        nargs="+",
        metavar="SPACE",
        type=_space,
    )
    templateflow_dir: Path | None = option(
        None,
        "folder that holds the templates; nothing is ever downloaded "
        "(default: TEMPLATEFLOW_HOME, else TemplateFlow's own default)",
        metavar="DIR",
        type=absolute_path,
    )

    @property
    def template_spaces(self) -> list[Space]:
        return [space for space in self.output_spaces if space.template not in _OWN_SPACES]

    @property
    def template_root(self) -> Path:
        default = (home_cache() or Path("/.cache")) / "templateflow"
        root = self.templateflow_dir or os.environ.get("TEMPLATEFLOW_HOME") or default
        return Path(root).absolute()
