"""The images outside ``fmap/`` that give a field, and the images that each field map corrects."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from hippo_bids.core.errors import InputError
from hippo_bids.io.bids.findings import Findings
from hippo_bids.io.bids.index import BidsName
from hippo_bids.io.bids.scans import ScanReader, is_magnitude
from hippo_bids.io.bids.sidecars import strings
from hippo_bids.io.bids.visit import Scan


def _values(reader: ScanReader, path: Path, key: str) -> set[str]:
    """Another modality's damaged sidecar is no reason to refuse the diffusion series."""
    try:
        return set(strings(reader.inheritance.sidecar(path, []), key, path)) - {""}
    except InputError as error:
        text = f"{error} Its {key} is not known."
        reader.findings.note("warning", text, code="sidecar-value-unusable")
        return set()


def field_only_series(reader: ScanReader, dwi_paths: Sequence[Path]) -> list[Path]:
    """Short reference series without a .bval. Some volumes may be weighted, so none is merged."""
    quiet = replace(reader, findings=Findings())
    series, found = quiet.plain("dwi", dwi_paths), []
    for scan in filter(is_magnitude, series):
        with quiet.findings.reading("dwi"):  # reported when the series themselves are read
            if scan.volume_count > 1 and quiet.is_b0_without_bvals(scan, series):
                text = (
                    f"{scan.path.name} has no .bval: it is treated as b=0, and is used only to "
                    "estimate the distortion."
                )
                reader.findings.note("assumed", text)
                found.append(scan.path)
    return found


def read_field_sources(
    reader: ScanReader, paths: Sequence[Path], dwi: Sequence[Scan], images: Sequence[Path]
) -> tuple[Scan, ...]:
    """The field maps at ``paths``, and the single-band references that the ``dwi`` ask for.

    ``images`` are all of the visit's, also those of other modalities and those left out by a
    filter. Each map's ``corrects`` lists those whose B0FieldSource names it.
    """
    wanted = set().union(*(_values(reader, scan.path, "B0FieldSource") for scan in dwi))
    references = [
        name.path
        for name in map(BidsName.parse, images if wanted else ())
        if (name.path.parent.name, name.suffix) == ("dwi", "sbref")
        and is_magnitude(name)
        and _values(reader, name.path, "B0FieldIdentifier") & wanted
    ]
    maps = (*reader.fieldmaps(paths), *reader.plain("fieldmaps", references))
    identifiers = {scan: _values(reader, scan.path, "B0FieldIdentifier") for scan in maps}
    if not any(identifiers.values()):
        return maps
    # A field map may name itself as its source, which does not pair it with any image.
    targets = [path for path in images if path.parent.name != "fmap" and path not in references]
    sources = {path.name: _values(reader, path, "B0FieldSource") for path in targets}
    return tuple(
        replace(scan, corrects=tuple(name for name, named in sources.items() if named & own))
        for scan, own in identifiers.items()
    )
