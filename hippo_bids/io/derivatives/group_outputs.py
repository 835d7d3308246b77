"""The group level's files, which are written to a temporary folder and then moved into place."""

from __future__ import annotations

import json
import re
import shutil
import tempfile
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import pandas as pd

from hippo_bids.core.errors import InputError
from hippo_bids.io.derivatives.group_columns import COLUMNS
from hippo_bids.io.derivatives.names import sidecar_name
from hippo_bids.io.derivatives.versions import FORMAT_VERSION, check_format
from hippo_bids.io.formats.atomic import PARTIAL_PREFIX, write_json, write_text
from hippo_bids.io.formats.locks import lock_path, locked
from hippo_bids.io.formats.tsv import write_tsv


@dataclass(frozen=True)
class Analysis:
    """Where a run's files lie in the output folder. Other analyses are not touched."""

    name: str | None = None

    @property
    def folder(self) -> Path:
        return Path("group", f"analysis-{self.name}" if self.name else "")

    @property
    def report(self) -> Path:
        return Path(f"group_analysis-{self.name}.html" if self.name else "group.html")

    @property
    def review(self) -> Path:
        return Path(f"qc_analysis-{self.name}.html" if self.name else "qc.html")

    @property
    def record(self) -> Path:
        return self.folder / "log" / "group_record.json"


def unique_names(texts: Iterable[str], separator: str) -> list[str]:
    """Names of ASCII letters and digits, joined by ``separator``, that differ in any case."""
    names: dict[str, str] = {}
    for text in texts:
        stem = re.sub("[^A-Za-z0-9]+", separator, text).strip(separator)[:80]
        name = stem = stem if stem[:1].isalpha() else f"x{stem}"
        copy = 1
        while name.lower() in names:
            copy += 1
            name = f"{stem}{separator}{copy}"
        names[name.lower()] = name
    return list(names.values())


def group_name(suffix: str, extension: str, **entities: str) -> Path:
    """The many files of an unfolded space have a folder of their own."""
    pairs = [f"{key}-{value}" for key, value in entities.items()]
    folder = Path(f"space-{entities['space']}" if "space" in entities else "")
    return folder / ("_".join([*pairs, suffix]) + extension)


def chart_name(subject: str) -> Path:
    """The path of a participant's chart in the analysis's folder, beside their z maps."""
    return Path("centiles", f"sub-{subject}", f"sub-{subject}_desc-centiles_chart.svg")


@dataclass
class GroupOutputs:
    """Files under ``root``, which mirrors the output folder. ``metadata`` goes in each sidecar."""

    root: Path
    analysis: Analysis
    metadata: Mapping[str, Any]
    tables: dict[str, dict[str, str]] = field(default_factory=dict)
    figures: list[dict[str, Any]] = field(default_factory=list)

    @property
    def folder(self) -> Path:
        return self.root / self.analysis.folder

    def path(self, suffix: str, extension: str, **entities: str) -> Path:
        return self.folder / group_name(suffix, extension, **entities)

    def sidecar(self, path: Path, description: str, **more: Any) -> None:
        write_json(sidecar_name(path), {"Description": description, **self.metadata, **more})

    def table(
        self,
        table: pd.DataFrame | None,
        suffix: str,
        desc: str,
        description: str,
        columns: Mapping[str, Any] | None = None,
        **entities: str,
    ) -> None:
        """Write a table with its dictionary; None means that the cohort has no such analysis."""
        if table is None:
            return
        name = self.analysis.folder / group_name(suffix, ".tsv", **entities, desc=desc)
        write_tsv(self.root / name, list(table.columns), table.itertuples(False, None))
        standard = {key: {"Description": COLUMNS[key]} for key in table.columns if key in COLUMNS}
        content = {"Description": description, **self.metadata, **standard, **(columns or {})}
        write_json(sidecar_name(self.root / name), content)
        key = " ".join([*entities.values(), desc])
        self.tables[key] = {"path": name.as_posix(), "description": description}

    def figure(
        self, svg: str, section: str, title: str, suffix: str, dots: str = "", **facts: Any
    ) -> None:
        """``title`` names the file. ``dots``, which identify each plotted visit, go to the log."""
        taken = [figure["title"] for figure in self.figures if figure["suffix"] == suffix]
        label = unique_names(map(str.title, [*taken, title]), "")[-1]
        name = self.analysis.folder / "figures" / f"desc-{label}_{suffix}.svg"
        write_text(self.root / name, svg)
        entry = {"section": section, "title": title, "suffix": suffix, "path": name.as_posix()}
        if dots:
            script = self.analysis.record.with_name("dots") / f"{name.stem}.js"
            entry["dots"] = script.as_posix()
            write_text(self.root / script, f'hippo.receive("{entry["dots"]}", "{dots}");\n')
        self.figures.append(entry | facts)

    def finish(self, facts: Mapping[str, Any]) -> None:
        """Write the record: what the report needs, and which files the next run replaces."""
        paths = (path for path in self.folder.rglob("*") if path.is_file())
        record = {
            "format_version": FORMAT_VERSION,
            **facts,
            "tables": self.tables,
            "figures": self.figures,
            "files": sorted(path.relative_to(self.root).as_posix() for path in paths),
        }
        write_json(self.root / self.analysis.record, record)


def _inside(folder: Path, names: Iterable[str]) -> list[Path]:
    """Check a path from a record, which may have been edited."""
    paths = map(Path, names)
    return [path for path in paths if folder in path.parents and ".." not in path.parts]


def read_group_record(output_dir: Path, analysis: Analysis) -> dict[str, Any]:
    path, remedy = output_dir / analysis.record, "Run the group level without --reports-only"
    if not path.is_file():
        raise InputError(output_dir, "there are no group results to report on", remedy)
    try:
        record = json.loads(path.read_text(encoding="utf-8"))
        check_format(record["format_version"], path)
        named = [item["path"] for item in [*record["figures"], *record["tables"].values()]]
        named += [*record["files"], *(item["dots"] for item in record["figures"] if "dots" in item)]
        if len(_inside(analysis.folder, named)) != len(named):
            raise ValueError("it names files outside the group folder")
    except (ValueError, TypeError, KeyError, AttributeError) as error:
        raise InputError(path, f"it cannot be read ({error})", remedy) from error
    return record


def _earlier_files(output_dir: Path, analysis: Analysis) -> Sequence[Path]:
    try:
        return list(map(Path, read_group_record(output_dir, analysis)["files"]))
    except InputError:
        return []


@contextmanager
def replacing_group(output_dir: Path, analysis: Analysis) -> Iterator[Path]:
    """Yield an empty folder whose files, on success, replace those of the last run.

    A run that fails leaves the earlier results intact, and the user's own files are never touched.
    """
    title = f"group+{analysis.name}+" if analysis.name else "group"
    prefix = f"{PARTIAL_PREFIX}{title}-"
    with locked(lock_path(output_dir, title)):
        for leftover in output_dir.glob(f"{prefix}*"):
            shutil.rmtree(leftover)
        with tempfile.TemporaryDirectory(prefix=prefix, dir=output_dir) as folder:
            staging = Path(folder)
            yield staging
            earlier = _earlier_files(output_dir, analysis)
            for name in (analysis.report, *earlier):
                (output_dir / name).unlink(missing_ok=True)
            # The record goes first, so that after an interruption it still names every file.
            for name in (analysis.record, *_earlier_files(staging, analysis), analysis.report):
                (output_dir / name).parent.mkdir(parents=True, exist_ok=True)
                shutil.move(staging / name, output_dir / name)
            folders = {folder for name in earlier for folder in name.parents}
            for folder_name in sorted(folders - {Path()}, reverse=True):
                with suppress(OSError):  # it is still in use
                    (output_dir / folder_name).rmdir()
