"""The files of the comparison with a reference: the table, the charts, the z maps and the model."""

from __future__ import annotations

import tempfile
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from hippo_bids import __version__
from hippo_bids.core.cohort import MapStack
from hippo_bids.core.errors import InputError
from hippo_bids.core.image import Array
from hippo_bids.core.surfaces import VertexMap
from hippo_bids.io.derivatives import group_norms, unfolded
from hippo_bids.io.derivatives.group_outputs import GroupOutputs, chart_name
from hippo_bids.io.formats import gifti
from hippo_bids.io.formats.atomic import write_text
from hippo_bids.reports.group import centiles as charts
from hippo_bids.reports.group.panels import draw_panels
from hippo_bids.reports.words import metric_title
from hippo_bids.settings.group import GroupOptions
from hippo_bids.stats.cells import CELL, MEAN, NONE, cell_title
from hippo_bids.stats.centiles import Centiles, Reference, kind_of, norms_from_data, score_regions
from hippo_bids.stats.norms import Norms
from hippo_bids.stats.reference import Scorer
from hippo_bids.stats.sample import Sample

_MAP_FOLDS = 5
_Z_COLUMN = {"z": {"Description": "The z-score of the value relative to the reference group."}}


@contextmanager
def _reading(path: Path) -> Iterator[None]:
    try:
        yield
    except (KeyError, TypeError, ValueError, AttributeError, IndexError) as error:
        cause = f"it is not a usable normative model ({error!r:.80})"
        raise InputError(path, cause, group_norms.REMEDY) from error


class CentileFiles:
    """Fits or reads the reference at once, so that a dry run checks it."""

    def __init__(self, sample: Sample, options: GroupOptions) -> None:
        self._sample, self._saved = sample, options.normative_model
        # The space, metric, acq, unit and side of each map's norms.
        self._maps: list[list[str]] = []
        self._scores: dict[str, list[tuple[MapStack, Array, Path]]] = defaultdict(list)
        self.warnings: list[str] = []
        if options.normative:
            self.reference = Reference.fit(sample, *options.normative)
        elif self._saved:
            content = group_norms.read_model(self._saved)
            with _reading(self._saved):
                self.reference = Reference.from_data(content, sample)
                self._maps = [list(map(str, key)) for key in content["Maps"]]
            if self._maps and not group_norms.map_path(self._saved.parent, 0).exists():
                self._maps = []
                text = "The folder normative is not beside the model, so there are no z maps."
                self.warnings.append(text)
        self.warnings += self.reference.warnings(sample)
        self.scored = np.any([s.placement.scored for s in self.reference.scorers.values()], axis=0)

    def _write_charts(self, outputs: GroupOutputs, found: Centiles) -> Iterator[dict[str, Any]]:
        data = self._sample.chosen
        cells = [cell for _, cell in data.cells.iterrows()]
        regions, sides = (data.cells[key].to_numpy(str) for key in ("region", "hemi"))
        by_metric = data.cells.groupby(["metric", "acq"], sort=False).indices
        for person in (person for person in dict.fromkeys(data.people) if person in found.charts):
            rows, panels = data.people == person, []
            if np.isnan(z := found.z[rows]).all():
                continue
            for chart in found.charts[person]:
                cell, values = cells[chart.cell], data.values[rows, chart.cell]
                if np.isfinite(z[:, chart.cell]).any():
                    curves = (chart.ages, chart.curves)
                    panels.append(charts.age_panel(cell, *curves, found.ages[rows], values))
                own = by_metric[cell.metric, cell.acq]
                if np.isfinite(z[:, own := own[sides[own] != MEAN]]).any():
                    title = metric_title(cell.metric, cell.acq)
                    panels.append(charts.z_panel(title, regions[own], sides[own], z[:, own]))
            title = f"sub-{person} against {self.reference.name}: 5th, 50th and 95th centiles"
            svg = draw_panels(title, panels, charts.LEGEND).svg
            write_text(outputs.folder / chart_name(person), svg)
            visit, place = np.unravel_index(np.nanargmax(np.abs(z)), z.shape)
            measure = cell_title(*cells[place][CELL])
            yield {"subject": person, "measure": measure, "z": z[visit, place]}

    def write_regions(self, outputs: GroupOutputs) -> dict[str, Any]:
        """Write the regional centiles, and return their summary for the report."""
        found = score_regions(self._sample, self.reference)
        description = f"Each visit's z and centile against the reference {self.reference.name}."
        outputs.table(found.table(self._sample), "stats", "centiles", description, _Z_COLUMN)
        own = found.z[found.is_member]
        centiles = np.abs(own[np.isfinite(own)]) > 1.645
        return {
            "reference": self.reference.name,
            "members": len(set(self._sample.chosen.people[found.is_member])),
            "percent_beyond": 100 * centiles.mean() if centiles.size else None,
            "people": list(self._write_charts(outputs, found)),
        }

    def _map_norms(
        self, outputs: GroupOutputs, key: list[str], scorer: Scorer, values: Array
    ) -> Norms | None:
        if self._saved is None:
            norms = scorer.fit(values)
            group_norms.write_map(
                group_norms.map_path(outputs.folder, len(self._maps)), vars(norms)
            )
            self._maps.append(key)
            return norms
        if key not in self._maps:
            return None
        path = group_norms.map_path(self._saved.parent, self._maps.index(key))
        with _reading(path):
            return norms_from_data(group_norms.read_map(path), scorer, values.shape[1])

    def score_map(self, outputs: GroupOutputs, space: str, stack: MapStack, visits: Array) -> None:
        """``visits`` marks the rows that the stack has. The scores wait on disk for the others."""
        scorer = self.reference.scorers[kind_of(stack.metric, stack.unit)]
        scored = scorer.placement.scored
        for hemi, everyone in stack.sides.items():
            values, key = (
                everyone[scored[visits]],
                [space, stack.metric, stack.acq, stack.unit, hemi],
            )
            if norms := self._map_norms(outputs, key, scorer, values):
                with tempfile.NamedTemporaryFile(dir=outputs.root, delete=False) as stream:
                    scorer.score(norms, values, _MAP_FOLDS).astype(np.float32).tofile(stream.file)
                name = MapStack(stack.metric, stack.acq, stack.unit)
                self._scores[hemi].append((name, np.flatnonzero(scored), Path(stream.name)))

    def write_maps(self, outputs: GroupOutputs, space: str, vertices: int) -> None:
        for hemi, scores in self._scores.items():
            for row, visit in enumerate(self._sample.cohort.visits):
                maps = []
                for stack, rows, path in scores:
                    for place in np.flatnonzero(rows == row):
                        z = np.fromfile(path, np.float32, vertices, offset=4 * vertices * place)
                        acq = None if stack.acq == NONE else stack.acq
                        maps += [VertexMap(stack.metric, "1", z, acq)] * bool(np.isfinite(z).any())
                if maps:
                    name = f"{visit.id}_hemi-{hemi}_space-{space}_stat-z_maps.shape.gii"
                    path = (outputs.folder / chart_name(visit.id.subject)).with_name(name)
                    gifti.write_vertex_maps(path, hemi, maps)
                    description = f"z against the reference {self.reference.name} at each vertex."
                    outputs.sidecar(path, description, Arrays=unfolded.describe_maps(maps))
            for *_, path in scores:
                path.unlink()
        self._scores.clear()

    def write_model(self, outputs: GroupOutputs) -> None:
        if self._saved:
            group_norms.copy_model(self._saved, outputs.folder)
        else:
            content = {"SoftwareVersion": __version__, **self.reference.as_data()}
            group_norms.write_model(outputs.folder, content | {"Maps": self._maps})
