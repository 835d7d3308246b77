"""The analyses by vertex and by lamella."""

from __future__ import annotations

import logging
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd

from hippo_bids.core.cohort import MapStack
from hippo_bids.core.image import Array
from hippo_bids.core.surfaces import VertexLabels, VertexMap
from hippo_bids.io.derivatives import cohort_maps
from hippo_bids.io.derivatives.cohort_maps import SpaceMaps
from hippo_bids.io.derivatives.folded import folded_points
from hippo_bids.io.derivatives.group_outputs import GroupOutputs
from hippo_bids.io.derivatives.unfolded import ARMM, SHEET
from hippo_bids.reports.colours import GROUP_COLOURS
from hippo_bids.reports.group.findings import effect_title
from hippo_bids.reports.group.maps import MapFigures
from hippo_bids.reports.group.panels import draw_panels
from hippo_bids.reports.group.plots import ALPHA, profile_effect_panel, profile_panel
from hippo_bids.reports.words import metric_label
from hippo_bids.settings import Settings
from hippo_bids.stats.cells import MEAN
from hippo_bids.stats.sample import Sample
from hippo_bids.stats.screening import MapScreen
from hippo_bids.stats.vertices import (
    Inference,
    analyse_map,
    common_positions,
    resample_profile,
    sides_to_analyse,
    spread_by_group,
    summarise_term,
)
from hippo_bids.workflows.group.centiles import CentileFiles
from hippo_bids.workflows.group.figures import save
from hippo_bids.workflows.group.map_files import MapResult, write_correlations, write_statistics

logger = logging.getLogger(__name__)

LAMELLAE = "lamellae"
_STAGES_BENEATH = {ARMM: ("unfold", "shape"), SHEET: ("unfold", "sheet")}
_AT_THE_PEAK = ("t", "r", "p_fdr", "r_partial", "f")


class MapAnalyses:
    """Analyses the maps of the visits that are in the model, one metric at a time."""

    def __init__(
        self,
        outputs: GroupOutputs,
        sample: Sample,
        settings: Settings,
        centiles: CentileFiles | None,
        threads: int,
    ) -> None:
        self._outputs, self._sample, self._settings = outputs, sample, settings
        self._centiles, self._effect, self._threads = centiles, sample.models.effect, threads
        self._rows = sample.models.other.design.included | (centiles.scored if centiles else False)
        self._visits = list(compress(sample.cohort.visits, self._rows))
        self._summary: list[dict[str, Any]] = []
        design = sample.models.full.design
        self._label = effect_title(design.parts(self._effect))
        factors = (name for name in sample.models.effect_variables if design.levels(name))
        self._factor = next((n for n in factors if len(design.levels(n)) <= len(GROUP_COLOURS)), "")

    def write_all(self) -> None:
        output_dir, ids = self._settings.output_dir, [visit.id for visit in self._visits]
        for space, found in cohort_maps.find_spaces(output_dir, ids).items():
            logger.info("Fitting the vertices of space %s", space)
            screen = self._screen(space)
            maps = cohort_maps.read_space(found, len(ids), screen.is_usable)
            sound = [files for row, files in found if screen.is_surface_usable(row, files.hemi)]
            self._write_space(
                space, maps, screen, folded_points(space, sound, len(maps.flat.points))
            )
        screen = self._screen(ARMM)
        if profiles := cohort_maps.read_profiles(output_dir, ids, screen.is_usable):
            logger.info("Fitting the lamellae")
            self._write_lamellae(profiles, screen)
        summary = pd.DataFrame(self._summary) if self._summary else None
        description = "The number of significant vertices or lamellae in each map, and its peak."
        self._outputs.table(summary, "stats", "peaks", description)

    def _screen(self, space: str) -> MapScreen:
        stages = _STAGES_BENEATH.get(space, ("unfold",))
        return MapScreen(self._sample.cohort, self._visits, self._settings.group, stages)

    def _analyse(self, stack: MapStack, triangles: Array | None) -> Iterator[MapResult]:
        options, sample = self._settings.group, self._sample
        model = sample.models.of_metric(stack.metric, stack.unit)
        if not (rows := model.design.included[self._rows]).all():
            stack = replace(stack, sides={hemi: v[rows] for hemi, v in stack.sides.items()})
        lesions = None if sample.lesions is None else sample.lesions[model.design.included]
        sides = sides_to_analyse(stack, lesions)
        enhanced = sample.models.effect_term if options.tfce else None
        seed = self._settings.steps.random_seed
        inference = Inference(options.permutations, seed, triangles, enhanced, self._threads)
        if options.permutations:
            logger.info("Permuting %s", metric_label(stack.metric, stack.acq))
        for hemi, values in sides.items():
            result = analyse_map(model, values, inference)
            leads = hemi == MEAN or MEAN not in sides
            is_grouped = triangles is None and self._factor in model.design.predictors
            by_group = spread_by_group(model, values, self._factor) if is_grouped else ()
            yield MapResult(stack.metric, stack.acq, stack.unit, hemi, leads, result, by_group)

    def _summarise(self, space: str, result: MapResult, labels: VertexLabels | None) -> None:
        for term, columns in result.analysis.terms.items():
            counts, peak = summarise_term(columns, ALPHA)
            row: dict[str, Any] = {"space": space, "metric": result.metric, "acq": result.acq}
            row |= {"hemi": result.hemi, "term": term, **counts}
            if peak is not None:
                row["peak"] = peak + (space == LAMELLAE)
                row["peak_region"] = labels and labels.names.get(labels.values[peak])
                row |= {name: columns[name][peak] for name in _AT_THE_PEAK if name in columns}
            self._summary.append(row)

    def _shown(self, results: Sequence[MapResult]) -> list[MapResult]:
        """A side is shown too where it has a finding, and the mean of both has none."""
        found = [r for r in results if r.has_finding(self._effect)]
        return [r for r in results if r.leads or (r in found and not any(f.leads for f in found))]

    def _draw_map(self, space: str, figures: MapFigures, result: MapResult) -> None:
        effect = result.analysis.terms.get(self._effect or "")
        content = (result.axis, result.analysis.mean, self._label, effect)
        name, is_found = f"{result.name} in {space}", result.has_finding(self._effect)
        for kind, drawing in figures.draw(f"{result.title} ({space})", *content).items():
            save(self._outputs, drawing, kind, name, kind, is_found=is_found)

    def _draw_profile(self, u: Array, result: MapResult) -> None:
        analysis, design = result.analysis, self._sample.models.full.design
        panels = [profile_panel(result.axis, u, result.by_group or [(analysis.mean, analysis.sd)])]
        if effect := analysis.terms.get(self._effect or ""):
            panels.append(profile_effect_panel(self._label, result.axis[1], u, effect))
        legend = [f"{self._factor} {label}" for label in design.level_labels(self._factor)]
        drawing = draw_panels(result.title, panels, legend if result.by_group else ())
        is_found = result.has_finding(self._effect)
        save(self._outputs, drawing, LAMELLAE, result.name, "profile", is_found=is_found)

    def _write_space(
        self, space: str, maps: SpaceMaps, screen: MapScreen, folded: Array | None
    ) -> None:
        figures = MapFigures(maps.flat, maps.labels, folded, space != ARMM, bool(self._effect))
        by_side = defaultdict(list)
        for stack in maps.stacks:
            screen.note_absent(stack)
            if self._centiles:
                self._centiles.score_map(self._outputs, space, stack, self._rows)
            results = list(self._analyse(stack, maps.flat.triangles))
            stack.sides.clear()  # before the next is read
            for result in results:
                self._summarise(space, result, maps.labels)
                by_side[result.hemi].append(result.in_single_precision())
            for result in self._shown(results):
                self._draw_map(space, figures, result)
        screen.list_absent(space, self._sample.exclusions)
        if self._centiles:
            self._centiles.write_maps(self._outputs, space, len(maps.flat.points))
        for hemi, results in by_side.items():
            write_statistics(self._outputs, space, hemi, results, maps)
            write_correlations(self._outputs, space, hemi, results, self._effect)

    def _write_lamellae(self, profiles: Sequence[cohort_maps.Profile], screen: MapScreen) -> None:
        u = common_positions([profile.u for profile in profiles for _ in profile.items])
        count = len(u)
        builder = cohort_maps.StackBuilder(len(self._visits), count, float)
        for profile in profiles:
            own = np.array([item.values for item in profile.items])
            for item, values in zip(
                profile.items, resample_profile(profile.u, own, u), strict=True
            ):
                resampled = VertexMap(item.metric, item.unit, values, item.acq)
                builder.add(profile.row, profile.hemi, resampled, profile.path)
        spreads, fits = [], []
        results, shown = [], []
        for stack in builder.stacks.values():
            screen.note_absent(stack)
            results += (sides := list(self._analyse(stack, None)))
            shown += self._shown(sides)
        screen.list_absent(LAMELLAE, self._sample.exclusions)
        for result in results:
            self._summarise(LAMELLAE, result, None)
            analysis = result.analysis
            place: Mapping[str, Any] = {
                **{key: getattr(result, key) for key in ("metric", "hemi", "acq", "unit")},
                "lamella": np.arange(count) + 1,
                "u": u,
            }
            spreads.append({**place, "n": analysis.n, "mean": analysis.mean, "sd": analysis.sd})
            fits += [{**place, "term": term, **columns} for term, columns in analysis.terms.items()]
            if result in shown:
                self._draw_profile(u, result)
        for parts, suffix, desc, description in (
            (spreads, "stats", "profiles", "The mean of every metric in each lamella."),
            (fits, "regression", LAMELLAE, "The model of every metric in each lamella."),
        ):
            table = pd.concat(map(pd.DataFrame, parts)) if parts else None
            self._outputs.table(table, suffix, desc, description)
