"""Writing, counting and drawing the maps of one fit."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from hippo_bids.core.image import Array, Image
from hippo_bids.core.maps import ScalarMap
from hippo_bids.core.products import Anatomy
from hippo_bids.microstructure import ParameterMap
from hippo_bids.microstructure.neighbourhood import Neighbourhood
from hippo_bids.reports.participant.microstructure import map_figure
from hippo_bids.workflows.job import Job
from hippo_bids.workflows.stages.microstructure.choice import prefix

_WARN_UNFITTED_SHARE = 0.05
_FLAG_UNFITTED_SHARE = 0.5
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
        counted = place.labelled & imaged
        metrics = [name for name, item in maps.items() if item.is_metric]
        drawn = [*metrics[:_METRICS_DRAWN], "colorfa", "residual"]
        self._drawn_units = {name: maps[name].unit for name in drawn if name in maps}
        unfitted = {}
        for name, item in maps.items():
            image = place.image(item.values)
            is_missing = np.isnan(item.values[counted])
            unfitted[name] = int(is_missing.any(axis=tuple(range(1, is_missing.ndim))).sum())
            sidecar = {
                "Description": item.description,
                "Units": item.unit,
                "LabelledVoxels": int(counted.sum()),
                "UnfittedVoxels": unfitted[name],
            }
            self._write(hemi, name, image, {**sidecar, **item.metadata, **metadata})
            if item.is_metric:
                metric = name if name == self.name else f"{self.name}_{name}"
                self.job.maps.append(ScalarMap(metric, item.unit, hemi, image, self.acq))
            if name in drawn:
                self._drawn.setdefault(hemi, {})[name] = image
        self._count(hemi, {name: unfitted[name] for name in metrics}, int(counted.sum()))
        residuals = maps["residual"].values[counted]
        if np.isfinite(residuals).any():
            self._quality("residual", hemi, float(np.nanmedian(residuals)))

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

    def _quality(self, measure: str, hemi: str, value: float) -> None:
        key = "_".join(filter(None, [self.name, measure, self.acq, hemi]))
        self.job.record.quality[key] = value

    def _count(self, hemi: str, unfitted: Mapping[str, int], total: int) -> None:
        start = f"{prefix(self.acq)}{self.title}: "
        if not total:
            self.job.note("warning", f"{start}no labelled voxel is in the field of view.", hemi)
            return
        self._quality("unfitted", hemi, max(unfitted.values()) / total)
        if not any(unfitted.values()):
            return
        counts = ", ".join(f"{count} in {name}" for name, count in unfitted.items() if count)
        if len(set(unfitted.values())) == 1:
            counts = f"{max(unfitted.values())} in every map"
        text = (
            f"{start}of {total} labelled voxels, some could not be fitted ({counts}). They are NaN "
            "and left out of the regional means."
        )
        if min(unfitted.values()) > _FLAG_UNFITTED_SHARE * total:
            self.job.note("flag", f"{text} Check that the labels lie on the images' signal.", hemi)
        else:
            is_many = max(unfitted.values()) > _WARN_UNFITTED_SHARE * total
            self.job.note("warning" if is_many else "info", text, hemi)

    def draw(self, anatomy: Anatomy) -> None:
        if not self._drawn:
            return
        masks = {hemi: anatomy.segmentations[hemi].extent for hemi in self._drawn}
        self.job.figure(
            map_figure(self._drawn, self._drawn_units, masks),
            prefix(self.acq) + self.title,
            "Sagittal slices, with the labels outlined; purple to yellow spans the range in each "
            "title. Fluid should lie outside the outline, and the residual should be low and even "
            "inside it. Black voxels are not fitted.",
            acq=self.acq,
            desc=self.name,
        )
