"""The methods of an output folder, as logs/CITATION.md and logs/CITATION.bib.

They are gathered from the records, after the run, so that they tell only what was really done.
"""

from __future__ import annotations

import logging
from collections import Counter
from collections.abc import Iterable, Sequence
from pathlib import Path

from niworkflows.engine.workflows import LiterateWorkflow

from hippo_bids.core.bibliography import bibtex, cite, key_of
from hippo_bids.io.derivatives.record import StageRecord, VisitRecord, read_record
from hippo_bids.io.formats.atomic import write_text
from hippo_bids.io.formats.locks import lock_path, locked

logger = logging.getLogger(__name__)


def _cited(sentence: str, references: Iterable[str]) -> str:
    """In Pandoc's notation, as fMRIPrep's text is."""
    keys = "; ".join(f"@{key}" for key in dict.fromkeys(map(key_of, references)) if key)
    return f"{sentence.removesuffix('.')} [{keys}]." if keys else sentence


def _sentences(stage: StageRecord) -> list[str]:
    sentences = [_cited(text, stage.citations.get(text, ())) for text in stage.methods]
    if not stage.citations:  # format 1 knows only the references of the whole stage
        sentences[-1] = _cited(sentences[-1], stage.references)
    return sentences


def _describing(name: str, text: str, parts: Sequence[LiterateWorkflow] = ()) -> LiterateWorkflow:
    workflow = LiterateWorkflow(name)
    workflow.__desc__ = text
    workflow.add_nodes(parts)
    return workflow


def _stage_workflow(stages: Sequence[StageRecord], visit_count: int) -> LiterateWorkflow:
    """One stage's records. A sentence that is not true of every visit says of how many."""
    counts = Counter(sentence for stage in stages for sentence in _sentences(stage))
    texts = (
        text if count == visit_count else f"{text[:-1]} ({count} of {visit_count} visits)."
        for text, count in counts.items()
    )
    steps = [_describing(f"{stages[0].name}_{n}_wf", f" {text}") for n, text in enumerate(texts)]
    return _describing(f"{stages[0].name}_wf", f"\n\n**{stages[0].title}.**", steps)


def _read_all(output_dir: Path) -> list[VisitRecord]:
    records = []
    for pattern in ("sub-*/log/sub-*_record.json", "sub-*/ses-*/log/sub-*_record.json"):
        for path in sorted(output_dir.glob(pattern)):
            try:
                records.append(read_record(path))
            except (OSError, ValueError, TypeError, KeyError):
                logger.warning("%s cannot be read, so CITATION.md leaves that visit out.", path)
    return records


def write_citation(output_dir: Path) -> None:
    """Of every visit in the folder, since the jobs of a cluster each know only their own."""
    with locked(lock_path(output_dir, "citation")):
        records = [r for r in _read_all(output_dir) if any(stage.methods for stage in r.stages)]
        if not records:
            return
        by_stage: dict[str, list[StageRecord]] = {s.name: [] for r in records for s in r.stages}
        references = {cite("gorgolewski2011")}
        for stage in (stage for record in records for stage in record.stages if stage.methods):
            by_stage[stage.name].append(stage)
            references |= {
                cite(key) if (key := key_of(text)) else text for text in stage.references
            }
        versions = " and ".join(sorted({record.version for record in records}))
        opening = (
            f"Data were processed with hippo-bids {versions}, built on Nipype [@gorgolewski2011]."
        )
        parts = [_stage_workflow(stages, len(records)) for stages in by_stage.values() if stages]
        workflow = _describing("hippo_bids_wf", opening, parts)
        workflow.__postdesc__ = "\n\n## References\n\n" + "".join(
            f"- {r}\n" for r in sorted(references)
        )
        write_text(output_dir / "logs" / "CITATION.md", workflow.visit_desc())
        keys = sorted(filter(None, map(key_of, references)))
        write_text(output_dir / "logs" / "CITATION.bib", "\n".join(map(bibtex, keys)))
