"""What a HippUnfold folder shows of the run that wrote it: its version, and its modality."""

from __future__ import annotations

import re
from contextlib import suppress
from pathlib import Path

from hippo_bids.core.errors import InputError
from hippo_bids.io.bids.index import BidsName, names_in
from hippo_bids.io.bids.sidecars import read_json
from hippo_bids.io.bids.visit import ImportedLabels
from hippo_bids.io.formats.text import read_text

# These are not registered to a template; version 1 calls the first cropseg.
_UNREGISTERED_MODALITIES = ("dsegtissue", "cropseg", "hippb500")
_STRUCTURAL = ("T1w", "T2w", "cropT1w", "cropT2w")


def major_version(imported: ImportedLabels) -> int:
    """Version 2 names the structure in its label images, and keeps its measures in ``metric``."""
    names_structure = "label" in BidsName.parse(imported.images[0]).entities
    return 2 if names_structure or any(p.parent.name == "metric" for p in imported.surfaces) else 1


def version(imported: ImportedLabels) -> str:
    """The release in the folder's description if it fits the files, else their major version."""
    major = str(major_version(imported))
    # The description is optional, and people who gather results write their own.
    with suppress(InputError, KeyError, TypeError):
        for tool in read_json(imported.root / "dataset_description.json")["GeneratedBy"]:
            stated = str(tool["Version"]).removeprefix("v")
            if str(tool["Name"]).casefold() == "hippunfold" and stated.startswith(f"{major}."):
                return stated
    return major


def why_corobl_is_not_raw(root: Path, folder: Path) -> str | None:
    """Evidence that the scan was registered into the template's coronal-oblique space, if any."""
    for subfolder in ("warps", "anat", "surf", "qc"):
        for name in names_in(folder / subfolder):
            if any(name.entities.get(key) in _STRUCTURAL for key in ("from", "space")):
                return name.path.name
    for config in (parent / "config/snakebids.yml" for parent in (root, root.parent)):
        if config.is_file():
            found = re.search(r"^modality: *['\"]?(\w+)", read_text(config), re.MULTILINE)
            if found and found[1] not in _UNREGISTERED_MODALITIES:
                return f"the modality {found[1]} in {config.name}"
            break
    return None
