"""Moving a visit's results from the work folder into the output folder.

The regions table is removed first and written last, so the group level never sees a visit whose
files are from two runs.
"""

from __future__ import annotations

import shutil
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path

from hippo_bids.core.maps import RegionValue
from hippo_bids.core.visit_id import VisitId
from hippo_bids.io.derivatives.names import record_name, regions_table_name, sidecar_name
from hippo_bids.io.derivatives.record import VisitRecord, read_record, write_record
from hippo_bids.io.derivatives.regions_table import write_regions_table
from hippo_bids.io.formats.atomic import PARTIAL_PREFIX, atomic_path


def _stale_path(output_dir: Path, visit: VisitId, name: Path) -> Path:
    return output_dir / record_name(visit).parent / "stale" / f"{name.name}.stale"


def _retire(output_dir: Path, visit: VisitId, names: Iterable[Path]) -> None:
    """Move files aside instead of deleting them, because their inputs may no longer exist."""
    for name in names:
        # A record is a file that anyone may have edited.
        if name.is_relative_to(visit.folder) and ".." not in name.parts:
            if not (output_dir / name).exists():
                continue
            stale = _stale_path(output_dir, visit, name)
            stale.parent.mkdir(parents=True, exist_ok=True)
            try:
                (output_dir / name).replace(stale)
            except FileNotFoundError:
                continue  # another stage of this visit was quicker


def withdraw_visit(output_dir: Path, visit: VisitId) -> None:
    """Hide a visit from the group level until it is published again."""
    table = regions_table_name(visit)
    _retire(output_dir, visit, [table, sidecar_name(table)])


def retire_visit(output_dir: Path, record: VisitRecord) -> None:
    withdraw_visit(output_dir, record.visit)
    files = [Path(name) for stage in record.stages for name in stage.files]
    _retire(output_dir, record.visit, [*files, record_name(record.visit)])


def _copy_if_changed(source: Path, target: Path) -> None:
    if target.exists():
        new, old = source.stat(), target.stat()
        if (new.st_size, new.st_mtime_ns) == (old.st_size, old.st_mtime_ns):
            return
    with atomic_path(target) as partial:
        shutil.copy2(source, partial)


def publish_visit(
    output_dir: Path,
    record: VisitRecord,
    files: Mapping[str, Path],
    values: Mapping[str, Sequence[RegionValue]],
) -> None:
    """``files`` maps final names to their copies in the work folder."""
    visit, record_path = record.visit, output_dir / record_name(record.visit)
    withdraw_visit(output_dir, visit)
    if record_path.exists():
        earlier = {name for stage in read_record(record_path).stages for name in stage.files}
        _retire(output_dir, visit, map(Path, earlier - set(files)))
    write_record(output_dir, record)

    folders = {output_dir / Path(name).parent for name in files} | {output_dir / visit.folder}
    for folder in folders | {record_path.parent}:
        for leftover in folder.glob(f"{PARTIAL_PREFIX}*"):
            leftover.unlink()
    for name, source in files.items():
        _copy_if_changed(source, output_dir / name)
    if any(values.values()):
        write_regions_table(output_dir, record, values)
        table = regions_table_name(visit)
        for renewed in (table, sidecar_name(table), *map(Path, files)):
            _stale_path(output_dir, visit, renewed).unlink(missing_ok=True)
    stale_folder = _stale_path(output_dir, visit, record_path).parent
    if stale_folder.is_dir() and not any(stale_folder.iterdir()):
        stale_folder.rmdir()
