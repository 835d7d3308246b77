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
_OWN_SPACES = ("T1w", "T2w", "FLAIR", "anat")


def _space(text: str) -> str:
    """Only the spelling is checked here; niworkflows reads it, once it is needed."""
    spelled = re.sub(r"^(\w+)\+", r"\1:cohort-", text.removeprefix("tpl-"))
    if not re.fullmatch(f"{_LABEL}(:(res-([0-9]+|native)|(cohort|den)-{_LABEL}))*", spelled):
        raise ArgumentTypeError(
            f"'{text}' is not TEMPLATE[:cohort-LABEL][:res-NUMBER], as in MNI152NLin2009cAsym:res-2"
        )
    return spelled


def home_cache() -> Path | None:
    """The user's folder for caches; None for a user id without a home."""
    default = "~/Library/Caches" if sys.platform == "darwin" else "~/.cache"
    # Path.expanduser would raise for such a user.
    folder = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser(default))  # noqa: PTH111
    return folder if folder.is_absolute() else None


@dataclass(frozen=True)
class SpaceOptions:
    """Spaces"""

    output_spaces: tuple[str, ...] = option(
        (),
        "also write labels and maps in these TemplateFlow spaces, with the transforms; written as "
        "for fMRIPrep, as in MNI152NLin2009cAsym:res-1:res-2 (default: none)",
        nargs="+",
        metavar="SPACE",
        type=_space,
    )
    templateflow_dir: Path | None = option(
        None,
        "folder that holds the templates; nothing is ever downloaded (default: "
        "TEMPLATEFLOW_HOME, or else templateflow in the user's cache folder, ~/.cache on Linux)",
        metavar="DIR",
        type=absolute_path,
    )

    @property
    def template_spaces(self) -> tuple[str, ...]:
        return tuple(text for text in self.output_spaces if text.split(":")[0] not in _OWN_SPACES)

    @property
    def template_root(self) -> Path:
        default = (home_cache() or Path("/.cache")) / "templateflow"
        root = self.templateflow_dir or os.environ.get("TEMPLATEFLOW_HOME") or default
        return Path(root).absolute()
