"""The output folder as a whole: its checks, its description and its logs."""

from __future__ import annotations

import errno
import json
import tempfile
import time
import uuid
from pathlib import Path

from hippo_bids import __version__
from hippo_bids.core.errors import InputError
from hippo_bids.io.derivatives.versions import FORMAT_VERSION, check_format
from hippo_bids.io.formats.atomic import write_json, write_text
from hippo_bids.io.formats.locks import lock_path, locked
from hippo_bids.settings import Settings

_DESCRIPTION = "dataset_description.json"
# Only names that BIDS does not define yet.
_IGNORED_BY_VALIDATOR = (
    *("*.html", "logs", "log", "figures", "group"),
    *("*_stats.*", "*_relmat.*", "*_timeseries.*", "*_streamlines.*", "*_xfm.*"),
    *("*_dwimap.*", "*_vesselmap.*", "*_map.*", "*_T1wT2wratio.*", "**/dwi/*_fieldmap.*"),
    *("*_medial.*", "*_boundary.*", "*_flat.*", "*_midthickness.*", "*_maps.*"),
    *("*_inner.*", "*_outer.*", "*_hemi-*_T1w.*", "*_hemi-*_T2w.*"),
    # BIDS allows hemi- on surfaces, and not yet on volumes.
    *("*_hemi-*_mask.*", "*_hemi-*_dwi.*", "*_hemi-*map.*", "*_hemi-*_angio.*"),
    *("*_hemi-*_T2starw.*", "*_dwiref.*"),
    *(f"*_hemi-*_desc-{desc}_dseg.*" for desc in ("subfields", "parts", "lamellae", "nodes")),
)


def source_roots(settings: Settings) -> dict[str, Path]:
    """The input datasets, by their name in BIDS URIs."""
    return {"raw": settings.bids_dir, **dict(settings.inputs.derivatives)}


def linked_roots(settings: Settings) -> dict[str, Path]:
    """The datasets that a sidecar may point into: the inputs, and the templates if any is used."""
    spaces = settings.spaces
    templates = {"templateflow": spaces.template_root} if spaces.template_spaces else {}
    return source_roots(settings) | templates


def _check_outside_inputs(folder: Path, role: str, settings: Settings) -> None:
    derivatives = settings.bids_dir / "derivatives"
    for root in source_roots(settings).values():
        allowed = root in (settings.bids_dir, derivatives) and derivatives in folder.parents
        if folder.is_relative_to(root) and not allowed:
            raise InputError(
                folder,
                f"the {role} folder is the input folder {root} or lies inside it, "
                "and inputs are never written to",
                f"Choose another folder, such as {settings.bids_dir}/derivatives/hippo-bids",
            )


def _check_is_ours(description_path: Path) -> None:
    remedy = "Choose an empty folder for the outputs"
    try:
        description = json.loads(description_path.read_text(encoding="utf-8-sig"))
        is_ours = any(tool["Name"] == "hippo-bids" for tool in description.get("GeneratedBy", ()))
    except (ValueError, TypeError, KeyError, AttributeError) as error:
        raise InputError(description_path, f"it cannot be read ({error})", remedy) from error
    if not is_ours:
        raise InputError(description_path, "the output folder holds another dataset", remedy)
    check_format(description.get("FormatVersion", FORMAT_VERSION), description_path)


def check_folders(settings: Settings) -> None:
    """Refuse folders that are missing, or where writing would harm other data."""
    for name, root in source_roots(settings).items():
        if not root.is_dir():
            argument = "BIDS_DIR" if name == "raw" else f"--derivatives {name}="
            remedy = f"Check the path given as {argument}; in a container, check its mounts too"
            raise InputError(root, "this folder does not exist", remedy)
    _check_outside_inputs(settings.output_dir, "output", settings)
    _check_outside_inputs(settings.work_dir, "work", settings)
    if settings.analysis_level == "group":
        if not settings.output_dir.is_dir():
            cause = "this folder does not exist, so there are no results to compare"
            raise InputError(settings.output_dir, cause, "Run the participant level into it first")
    elif (settings.output_dir / _DESCRIPTION).exists():
        _check_is_ours(settings.output_dir / _DESCRIPTION)


def _make_writable_folder(folder: Path) -> None:
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        if error.errno in (errno.ENOSPC, errno.EDQUOT):
            raise OSError(error.errno, error.strerror, str(folder)) from error
        cause = f"this folder cannot be written to ({error.strerror})"
        raise InputError(folder, cause, "Choose another, or change its permissions") from error


def prepare_output(settings: Settings) -> None:
    _make_writable_folder(settings.output_dir)
    if settings.analysis_level == "participant" and not settings.execution.reports_only:
        _make_writable_folder(settings.work_dir)


def describe_output(settings: Settings) -> None:
    """Write the dataset's description, keeping what the user or other jobs added to it."""
    path, ignore_path = settings.output_dir / _DESCRIPTION, settings.output_dir / ".bidsignore"
    with locked(lock_path(settings.output_dir, "dataset")):
        earlier = json.loads(path.read_text(encoding="utf-8-sig")) if path.exists() else {}
        links = {name: root.as_uri() for name, root in linked_roots(settings).items()}
        ours = {
            "BIDSVersion": "1.10.0",
            "DatasetType": "derivative",
            "GeneratedBy": [{"Name": "hippo-bids", "Version": __version__}],
            "DatasetLinks": earlier.get("DatasetLinks", {}) | links,
            "FormatVersion": FORMAT_VERSION,
        }
        write_json(path, {"Name": "hippo-bids derivatives"} | earlier | ours)
        ignored = ignore_path.read_text("utf-8").splitlines() if ignore_path.exists() else []
        write_text(ignore_path, "\n".join(dict.fromkeys([*ignored, *_IGNORED_BY_VALIDATOR])) + "\n")


def new_log_path(settings: Settings) -> Path:
    stamp = f"{time.strftime('%Y%m%dT%H%M%S')}-{uuid.uuid4().hex[:6]}"
    return settings.output_dir / "logs" / f"{stamp}_{settings.analysis_level}.log"
