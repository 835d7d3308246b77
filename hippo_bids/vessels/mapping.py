"""Vessel mapping in one box, from the gradient-echo scans to the vessel masks."""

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
    """The results of `map_vessels`.

    Every array has the shape of ``grid``. A result is None if the scans do not allow it.

    Attributes
    ----------
    grid
        The part of the first scan's grid that was mapped.
    tissue
        Boolean mask (x, y, z) of the tissue that every time point covers.
    swi
        The susceptibility-weighted image (x, y, z) that was segmented, in the last scan's units.
    vesselness
        Frangi vesselness (x, y, z), from 0 to 1.
    vessels
        Boolean mask (x, y, z) of the vessels of every size.
    microvessels
        Boolean mask (x, y, z) of the vessels that remain after the major ones are removed.
    noise
        The noise SD of ``swi``, as a fraction of the tissue signal.
    arteries
        Boolean mask (x, y, z) of the major arteries.
    veins
        Boolean mask (x, y, z) of the major veins.
    angiogram
        S(short TE)² − 1.5 · S(long TE)², relative to the squared tissue signal at the short echo.
    venogram
        The mean (x, y, z) of ``venogram_sources``, each scaled to 0–1.
    venogram_sources
        Those of the maps ``r2star``, ``susceptibility`` and ``enhancement`` that exist.
    r2star_per_s
        R2* (x, y, z) before contrast, in 1/s.
    susceptibility_ppm
        Susceptibility (x, y, z) before contrast, in ppm relative to the median of the tissue.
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
    """Resamples each time point's images onto a window of the first scan."""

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
        # Signal voids are masked in the first scan only. Later ones are blooming, which the
        # adaptive combination replaces.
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
    """Segment micro-vessels, major arteries and major veins in gradient-echo scans.

    Parameters
    ----------
    scans
        One or more time points in the order of acquisition, the pre-contrast scans first.
    transforms
        For each scan, the rigid transform (4, 4) from the first scan's world coordinates to its
        own. By default they are estimated by registration.
    window
        Three slices that limit the result to a part of the first scan. Susceptibility is most
        accurate 10 mm or more from the edges of the scan.
    threshold
        The vesselness threshold. The default is 0.3, or 0.0002 with ``paper_constants``.
    paper_constants
        Whether to use the published constants, which depend on the scanner's intensity scale,
        instead of constants adapted to the noise and the voxel size.
    homodyne_cutoff_per_mm
        The cut-off of the SWI's high-pass filter in cycles/mm: one value, or (3,) for the axes.
    threads
        The number of threads.

    Returns
    -------
    VesselMaps
        The masks and maps, on the first scan's grid.

    Raises
    ------
    NoTissueError
        If the scans have no tissue in common.

    References
    ----------
    Buch et al. 2022, NeuroImage 250:118957.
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
        microvessels=segmentation.drop_small_components(small, voxel_mm, paper_constants),
        noise=tubes.noise,
        arteries=arteries,
        veins=veins,
        angiogram=angiogram,
        venogram=venogram,
        venogram_sources=sources,
        r2star_per_s=sources.get("r2star"),
        susceptibility_ppm=sources.get("susceptibility"),
    )
