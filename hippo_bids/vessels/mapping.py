"""The whole method in one box: from the time points to masks of the vessels."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from hippo_bids.core.gradient_echo import GradientEcho
from hippo_bids.core.image import Array, Grid, Image
from hippo_bids.imaging.resample import filled
from hippo_bids.vessels import major, segmentation, swi
from hippo_bids.vessels.alignment import align_time_point, carry
from hippo_bids.vessels.filters import (
    connected_to,
    dilate,
    measured_mask,
    relative_to_tissue,
    tissue_mask,
)
from hippo_bids.vessels.qsm import map_susceptibility
from hippo_bids.vessels.relaxometry import fit_r2star

_MAJOR_MARGIN_MM = 0.5
_PAPER_MARGIN_VOXELS = 5


@dataclass(frozen=True, eq=False)
class VesselMaps:
    """Arrays on ``grid``, which lies in the first scan; None where the data do not allow one.

    ``tissue`` is where every time point was measured. ``vessels`` holds all vessels, and
    ``microvessels`` those that are left without the major ``arteries`` and ``veins``.
    """

    grid: Grid
    tissue: Array
    swi: Array
    vesselness: Array
    vessels: Array
    microvessels: Array
    noise: float
    arteries: Array | None
    veins: Array | None
    angiogram: Array | None
    venogram: Array | None
    venogram_sources: Mapping[str, Array]
    r2star_per_s: Array | None
    susceptibility_ppm: Array | None


class NoTissueError(ValueError):
    """The scans have no measured tissue in common."""


@dataclass(frozen=True, eq=False)
class _Box:
    """Carries each time point's images onto a window of the first scan."""

    scans: Sequence[GradientEcho]
    transforms: Sequence[Array]
    window: tuple[slice, ...]

    @property
    def grid(self) -> Grid:
        return self.scans[0].short_echo.crop(self.window).grid

    def place(self, index: int, values: Array) -> Array:
        if index == 0:
            return values[self.window].astype(np.float32)
        return carry(Image(values, self.scans[index].affine), self.grid, self.transforms[index])

    def swi_parts(self, index: int, cutoff_per_mm: Array | float) -> swi.SwiParts:
        scan = self.scans[index]
        parts = swi.swi_parts(scan, cutoff_per_mm)
        # Only the first scan judges signal voids: later ones are blooming, which PGAC mends.
        short = scan.short_echo.data
        measured = measured_mask(short) if index else tissue_mask(short, scan.grid.voxel_size_mm)
        if not measured.any():
            raise NoTissueError
        mask, gradient = parts.phase_mask, parts.gradient_rad_per_mm
        return swi.SwiParts(
            self.place(index, np.where(measured, parts.magnitude, np.nan)),
            None if mask is None else self.place(index, mask),
            None if gradient is None else self.place(index, gradient),
        )


def _combined_swi(box: _Box, cutoff_per_mm: Array | float, margin_mm: float) -> Array:
    """One SWI in the last scan's units, NaN where any time point lacks tissue."""
    parts = [box.swi_parts(index, cutoff_per_mm) for index in range(len(box.scans))]
    tissue = np.all([np.isfinite(part.swi) for part in parts], axis=0)
    if not tissue.any():
        raise NoTissueError
    # Flip angle and receiver gain may change between the time points.
    levels = [float(np.median(part.swi[tissue])) for part in parts]
    before, doses = [], []
    for scan, part, level in zip(box.scans, parts, levels, strict=True):
        magnitude = part.magnitude * (levels[-1] / level)
        scaled = swi.SwiParts(magnitude, part.phase_mask, part.gradient_rad_per_mm)
        if scan.has_contrast:
            doses.append(scaled)
        else:
            before.append(scaled.swi)
    combined = np.mean(before, axis=0) if before else None
    if doses:
        combined = swi.combine_adaptively(combined, doses, box.grid.voxel_size_mm, margin_mm)
    assert combined is not None  # every scan is either before contrast or a dose
    return np.where(tissue, combined, np.nan).astype(np.float32)


def _venous_sources(box: _Box, tissue: Array) -> dict[str, Array]:
    """Those of the three venous maps that the scans allow."""
    first, voxel_mm = box.scans[0], box.grid.voxel_size_mm
    sources: dict[str, Array] = {}
    if first.has_contrast:
        return sources
    if first.echo_times_s is not None:
        if first.echo_count > 1:
            sources["r2star"] = fit_r2star(first.magnitude[box.window], first.echo_times_s)
        if first.phase_rad is not None and first.field_strength_t is not None:
            sources["susceptibility"] = map_susceptibility(first).data[box.window]
    dose = next((index for index, scan in enumerate(box.scans) if scan.has_contrast), None)
    if dose is not None:
        before, after = (
            relative_to_tissue(box.place(i, box.scans[i].short_echo.data), tissue, voxel_mm)
            for i in (0, dose)
        )
        sources["enhancement"] = after / np.maximum(before, 0.2)
    return {name: np.where(tissue, values, np.nan) for name, values in sources.items()}


def map_vessels(
    scans: Sequence[GradientEcho],
    *,
    transforms: Sequence[Array] | None = None,
    window: tuple[slice, ...] | None = None,
    threshold: float | None = None,
    paper_constants: bool = False,
    homodyne_cutoff_per_mm: Array | float = swi.HOMODYNE_CUTOFF_PER_MM,
    threads: int = 1,
) -> VesselMaps:
    """Map the vessels of scans given in the order of acquisition (Buch et al. 2022).

    ``transforms`` take the first scan's world to each scan's, and are found by registration if
    not given. ``window`` limits the result to a part of the first scan; susceptibility is best
    10 mm or more from the scan's edges. ``threshold`` replaces the vesselness threshold.
    """
    first = scans[0]
    if transforms is None:
        moved = [align_time_point(first.short_echo, scan.short_echo) for scan in scans[1:]]
        transforms = [np.eye(4), *moved]
    box = _Box(scans, transforms, window or tuple(slice(0, size) for size in first.grid.shape))
    voxel_mm = box.grid.voxel_size_mm
    margin_mm = _PAPER_MARGIN_VOXELS * voxel_mm.min() if paper_constants else swi.BLOOMING_MARGIN_MM
    combined = _combined_swi(box, homodyne_cutoff_per_mm, margin_mm)
    tissue = np.isfinite(combined)

    sources = _venous_sources(box, tissue)
    angiogram = arteries = venogram = veins = None
    if not first.has_contrast and first.echo_count > 1:
        short, long = (filled(box.place(0, first.magnitude[..., e]), tissue) for e in (0, -1))
        angiogram = major.arterial_map(short, long, tissue, voxel_mm)
        arteries = major.find_arteries(short, angiogram, tissue, voxel_mm)
    if sources:
        venogram = major.venous_map(sources, tissue, voxel_mm)
        veins = major.find_veins(venogram, arteries, voxel_mm)
    large = np.zeros(tissue.shape, bool)
    for mask in (arteries, veins):
        if mask is not None:
            large |= mask

    image = Image(combined, box.grid.affine)
    if paper_constants:
        tubes = segmentation.find_dark_tubes_as_published(image, tissue, threshold, threads)
    else:
        tubes = segmentation.find_dark_tubes(image, tissue, threshold, threads, large)
    small = tubes.mask & ~dilate(large, max(_MAJOR_MARGIN_MM, voxel_mm.max()), voxel_mm)
    small = connected_to(small, tubes.cores)
    return VesselMaps(
        grid=box.grid,
        tissue=tissue,
        swi=combined,
        vesselness=tubes.vesselness,
        vessels=tubes.mask | large,
        microvessels=segmentation.drop_islands(small, voxel_mm, paper_constants),
        noise=tubes.noise,
        arteries=arteries,
        veins=veins,
        angiogram=angiogram,
        venogram=venogram,
        venogram_sources=sources,
        r2star_per_s=sources.get("r2star"),
        susceptibility_ppm=sources.get("susceptibility"),
    )
