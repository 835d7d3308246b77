"""The tools that give labels, and the choice among them."""

from __future__ import annotations

from dataclasses import dataclass

from hippo_bids.core.image import Grid
from hippo_bids.io.bids.visit import ImportedLabels
from hippo_bids.io.formats.headers import read_header
from hippo_bids.io.importers.ashs import Ashs
from hippo_bids.io.importers.contract import LabelImporter, Search
from hippo_bids.io.importers.freesurfer import FreeSurfer
from hippo_bids.io.importers.hippunfold import HippUnfold
from hippo_bids.io.importers.labels import Labels
from hippo_bids.settings.general import InputOptions

# In order of precedence. HippUnfold is last, since beside another it still gives its surfaces.
LABEL_IMPORTERS: dict[str, LabelImporter] = {
    tool.kind: tool for tool in (Labels(), Ashs(), FreeSurfer(), HippUnfold())
}


@dataclass(frozen=True)
class Imports:
    """``session`` is the one whose T1w and labels serve the visit.

    ``grids`` are the labels', and that of the tool's input if it kept one.
    """

    session: str | None
    labels: ImportedLabels | None = None
    hippunfold: ImportedLabels | None = None
    grids: tuple[Grid, ...] = ()


def find_labels(options: InputOptions, search: Search) -> Imports:
    """Find the imported labels, and check their headers and tables."""
    found: dict[str, tuple[ImportedLabels, str | None]] = {}
    findings = search.findings
    for kind, tool in LABEL_IMPORTERS.items():
        if root := options.derivative(kind):
            with findings.reading("labels"):
                found[kind] = tool.find(root, search)
    if not found or findings.has_problem("labels"):
        return Imports(search.t1w_session)
    labels, session = next(iter(found.values()))
    if len(found) > 1:
        findings.note("info", f"Of {' and '.join(found)}, {labels.kind}= gives the regions.")
    tool, grids = LABEL_IMPORTERS[labels.kind], []
    for position, image in enumerate(labels.images):
        with findings.reading("labels"):
            grids.append(read_header(image, findings.notes)[0])
            tool.meanings(labels, position, findings.notes)
    findings.notes += tool.remarks(labels)
    hippunfold = found["hippunfold"][0] if "hippunfold" in found else None
    return Imports(session, labels, hippunfold, (*grids, *tool.input_grids(labels)))


def label_protocol(imported: ImportedLabels) -> str | None:
    return LABEL_IMPORTERS[imported.kind].protocol(imported)
