"""Writing, counting and drawing the maps of one fit."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from hippo_bids.core.image import Array, Image
from hippo_bids.core.maps import ScalarMap
from hippo_bids.core.products import Anatomy
from hippo_bids.microstructure import ParameterMap
from hippo_bids.microstructure.checks import FitCounts
from hippo_bids.microstructure.neighbourhood import Neighbourhood
from hippo_bids.reports.participant.maps import map_figure
from hippo_bids.workflows.job import Job
from hippo_bids.workflows.stages.microstructure.choice import prefix

_METRICS_DRAWN = 3


@dataclass
class Results:
    """One diffusion model, or with ``name`` t2 the T2 fit, of one acquisition on both sides."""

    job: Job
    name: str
    title: str
    acq: str | None
    _drawn: dict[str, dict[str, Image]] = field(default_factory=dict)
    _drawn_units: dict[str, str] = field(default_factory=dict)

    def add(
        self,
        hemi: str,
        place: Neighbourhood,
        maps: Mapping[str, ParameterMap],
        imaged: Array,
        metadata: Mapping[str, Any],
    ) -> None:
        """``imaged`` marks the voxels of ``place`` that lie in the field of view."""
        counts = FitCounts.of(maps, place.labelled & imaged)
        drawn = [*counts.metrics[:_METRICS_DRAWN], "colorfa", "residual"]
        self._drawn_units = {name: maps[name].unit for name in drawn if name in maps}
        for name, item in maps.items():
            image = place.image(item.values)
            sidecar = {
                "Description": item.description,
                "Units": item.unit,
                "LabelledVoxels": counts.total,
                "UnfittedVoxels": counts.unfitted[name],
            }
            self._write(hemi, name, image, {**sidecar, **item.metadata, **metadata})
            if item.is_metric:
                metric = name if name == self.name else f"{self.name}_{name}"
                fraction = (
                    None if item.tissue_fraction is None else place.image(item.tissue_fraction)
                )
                self.job.maps.append(
                    ScalarMap(metric, item.unit, hemi, image, self.acq, tissue_fraction=fraction)
                )
            if name in drawn:
                self._drawn.setdefault(hemi, {})[name] = image
        self.job.add_notes(
            replace(n, hemi=hemi) for n in counts.judge(prefix(self.acq) + self.title)
        )
        quality = {"unfitted": counts.unfitted_fraction, "residual": counts.median_residual}
        for measure, value in quality.items():
            if value is not None:
                self.job.record.quality[
                    "_".join(filter(None, [self.name, measure, self.acq, hemi]))
                ] = value

    def _write(self, hemi: str, name: str, image: Image, sidecar: dict[str, Any]) -> None:
        entities: dict[str, str | None]
        if self.name == "t2":
            folder, suffix, entities = "anat", "T2map", {"desc": None if name == "t2" else name}
            sidecar["SkullStripped"] = False
        else:
            param, _, desc = name.partition("_")
            folder, suffix = "dwi", "dwimap"
            entities = {"model": self.name, "param": param, "desc": desc or None}
        self.job.outputs.image(
            image, folder, suffix, sidecar, None, hemi=hemi, acq=self.acq, **entities
        )

    def draw(self, anatomy: Anatomy) -> None:
        if not self._drawn:
            return
        masks = {hemi: anatomy.segmentations[hemi].extent for hemi in self._drawn}
        self.job.figure(
            map_figure(self._drawn, self._drawn_units, masks),
            prefix(self.acq) + self.title,
            "Three planes, with the labels outlined. CSF should lie outside the outline, and the "
            "residual should be low and uniform inside it. Black voxels were not fitted.",
            acq=self.acq,
            desc=self.name,
        )
