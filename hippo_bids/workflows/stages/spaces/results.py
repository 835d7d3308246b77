"""Registering a visit to one template, and writing what lies in its space."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from hippo_bids.anatomy.localise import clean_intensities, locate_brain
from hippo_bids.core.errors import InputError
from hippo_bids.core.image import Grid, Image
from hippo_bids.core.maps import ScalarMap
from hippo_bids.core.products import Anatomy
from hippo_bids.core.regions import Segmentation
from hippo_bids.io.derivatives.outputs import write_label_names
from hippo_bids.io.formats.headers import read_header
from hippo_bids.io.formats.images import read_image
from hippo_bids.io.formats.transforms import write_transform
from hippo_bids.io.templates.choice import Template
from hippo_bids.reports.participant.spaces import template_figure
from hippo_bids.settings.microstructure import MODEL_NAMES
from hippo_bids.spaces import Warp, carry_labels, carry_map, register_to_template
from hippo_bids.spaces.registration import Registration
from hippo_bids.workflows.job import Job
from hippo_bids.workflows.products import (
    ANATOMY,
)

# Real scans reach about 0.94, and 0.74 by the affine alone.
_LEAST_MATCH = 0.8
_SUFFIXES = {
    "t1w_t2w_ratio": "T1wT2wratio",
    "t2": "T2map",
    "r2star": "R2starmap",
    "susceptibility": "Chimap",
}


def _name_of(metric: str) -> tuple[str, str, dict[str, str]]:
    """Folder, suffix and entities: the map's own where it has a file in the reference's space."""
    model, _, parameter = metric.partition("_")
    if model in (*MODEL_NAMES, "qball"):
        return "dwi", "dwimap", {"model": model, "param": re.sub(r"[\W_]", "", parameter)}
    if metric in _SUFFIXES:
        return "anat", _SUFFIXES[metric], {}
    return "anat", "map", {"desc": re.sub(r"[\W_]", "", metric)}


@dataclass(frozen=True)
class _Writer:
    """Writes images on one of a template's grids."""

    job: Job
    template: Template
    grid: Grid
    warp: Warp
    sources: list[Path]

    def _write(
        self, image: Image, folder: str, suffix: str, metadata: dict[str, Any], **entities: Any
    ) -> Path:
        space, t1w = self.template.space, self.template.t1w
        metadata = metadata | {"Sources": self.sources, "SpatialReference": t1w}
        if space.resolution is not None:
            size = " × ".join(f"{mm:.3g}" for mm in self.grid.voxel_size_mm)
            metadata["Resolution"] = f"{size} mm, the grid of {t1w.name}"
            entities["res"] = str(space.resolution)
        return self.job.outputs.image(
            image, folder, suffix, metadata, space=space.label, **entities
        )

    def write_side(self, side: Segmentation) -> Image:
        mask = carry_labels(side.mask.with_data(side.mask.data > 0), self.warp, self.grid)
        if not mask.data.any():
            cause = f"the hippocampus ({side.hemi}) falls outside this template's grid"
            raise InputError(self.template.t1w, cause, "Check the labels in the report")
        self._write(mask, "anat", "mask", {"Type": "ROI"}, hemi=side.hemi, desc="hippocampus")
        for desc, labels, names in side.divisions():
            carried = carry_labels(labels, self.warp, self.grid)
            caveat = self.job.visit.subfield_caveat if desc == "subfields" else ""
            metadata = {"Description": caveat} if caveat else {}
            path = self._write(carried, "anat", "dseg", metadata, hemi=side.hemi, desc=desc)
            write_label_names(path, names)
        return mask

    def write_map(self, item: ScalarMap) -> None:
        folder, suffix, entities = _name_of(item.metric)
        metadata = {
            "Description": f"{item.metric}, not modulated by the Jacobian; NaN where unknown",
            "Units": item.unit,
            "SkullStripped": False,
        }
        image = carry_map(item.image, self.warp, self.grid)
        self._write(image, folder, suffix, metadata, hemi=item.hemi, acq=item.acq, **entities)


def _write_transforms(job: Job, template: Template, warp: Warp) -> Path:
    """Write both transforms; return the path of the one that resamples images to the template."""
    own, other = job.visit.space, template.space.label
    metadata = {
        "Description": "Deformable around the hippocampi, and affine elsewhere",
        "Sources": [job.visit.reference_runs[0].path, template.t1w],
    }
    paths = []
    for start, end, steps in (
        (own, other, (warp.displacement_mm, warp.template_to_scan)),
        (other, own, (np.linalg.inv(warp.template_to_scan), warp.inverse_displacement_mm)),
    ):
        entities = {"from": start, "to": end, "mode": "image"}
        paths.append(job.outputs.path("anat", "xfm", ".h5", **entities))
        write_transform(paths[-1], steps)
        job.outputs.sidecar(paths[-1], metadata)
    return paths[0]


def _register(job: Job, anatomy: Anatomy, template: Image, source: Path) -> Registration:
    if anatomy.world_to_mni is None:
        cause = "no brain was found in it, so it cannot be registered to a template"
        raise InputError(job.visit.reference_runs[0].path, cause, "Run without --output-spaces")
    try:
        pose = locate_brain(clean_intensities(template))
    except InputError as error:
        remedy = "Choose a template of a whole brain with an adult's or a child's T1w contrast"
        raise InputError(source, error.cause, remedy) from error
    mni_to_scan = np.linalg.inv(anatomy.world_to_mni)
    return register_to_template(
        anatomy.reference, template, mni_to_scan, pose.mni_to_world, is_t1w=bool(job.visit.t1w)
    )


def _check_registration(job: Job, label: str, registration: Registration) -> None:
    jacobian = registration.warp.least_jacobian
    job.record.quality |= {f"match_{label}": registration.match, f"jacobian_{label}": jacobian}
    if registration.match < _LEAST_MATCH or jacobian <= 0:
        text = (
            f"The registration to {label} may have failed: the correlation with the template is "
            f"{registration.match:.2f} (expected: above {_LEAST_MATCH}) and the minimum Jacobian "
            f"determinant is {jacobian:.2f} (expected: above 0). Look at its figure before using "
            "the files in that space."
        )
        job.note("warning", text, code="template-misregistered")


def write_space(job: Job, templates: Sequence[Template]) -> None:
    """``templates`` are resolutions of one space."""
    anatomy = job.product(ANATOMY)
    grids = {template: read_header(template.t1w)[0] for template in templates}
    finest = min(grids, key=lambda template: grids[template].voxel_volume_mm3)
    label, image = finest.space.label, read_image(finest.t1w, job.record.notes)
    job.progress(f"registering to {label}")
    registration = _register(job, anatomy, image, finest.t1w)
    _check_registration(job, label, registration)
    transform = _write_transforms(job, finest, registration.warp)

    maps = job.upstream_maps()
    for template, grid in grids.items():
        writer = _Writer(job, template, grid, registration.warp, [transform])
        masks = {hemi: writer.write_side(side) for hemi, side in anatomy.segmentations.items()}
        job.in_threads(writer.write_map, maps)
        if template == finest:
            job.figure(
                template_figure(image, registration.aligned, masks),
                f"In {label}",
                "The participant's hippocampi, outlined on the warped scan and on the template. "
                "Both should show the same anatomy; their correlation is "
                f"{registration.match:.2f}.",
                space=label,
                desc="template",
            )
