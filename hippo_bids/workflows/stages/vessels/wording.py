"""What the scans allow, in words: for the plan, the report and the methods paragraph."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

from hippo_bids.core.bibliography import cite
from hippo_bids.core.notes import Note
from hippo_bids.io.bids.gre_series import TimePoint
from hippo_bids.workflows.job import Job

if TYPE_CHECKING:
    from hippo_bids.vessels import VesselMaps

_COARSEST_USEFUL_MM = 1.05
_SOURCE_NAMES = {
    "r2star": "R2*",
    "susceptibility": "susceptibility",
    "enhancement": "the short echo's enhancement by the first dose",
}


def describe(points: Sequence[TimePoint]) -> tuple[list[str], list[Note]]:
    """The steps that will run, and notes on what the data do and do not allow."""
    first = points[0]
    doses = sum(point.has_contrast for point in points)
    before = len(points) - doses
    order = ", ".join(point.name for point in points)
    text = f"{before} gradient-echo scan(s) without contrast and {doses} with it: {order}."
    steps, notes = [], [Note("info", text)]

    def skip(text: str) -> None:
        notes.append(Note("skipped", text))

    if len(points) > 1:
        steps.append(f"register {len(points)} time points")
    if before > 1:
        text = (
            "The scans without contrast were averaged. If any of them is post-contrast, add ce- "
            "to its name."
        )
        notes.append(Note("assumed", text))
    if any(point.has_phase for point in points):
        steps.append("SWI")
        if doses and len(points) > 1:
            steps.append("adaptive combination")
    else:
        skip(
            "Without phase there is no SWI or susceptibility map, so vessels are segmented in "
            "the magnitude image."
        )
    if not before:
        skip(
            "R2*, susceptibility, arteries and veins need a scan from before contrast; without "
            "them, fvd includes the major vessels."
        )
    else:
        has_times = first.echo_times_s is not None
        maps = ["R2*"] if has_times and len(first.echoes) > 1 else []
        if has_times and first.has_phase and first.field_strength_t:
            maps.append("susceptibility")
        steps += maps
        if len(first.echoes) > 1:
            steps.append("arteries")
        else:
            skip("R2* and the arterial map need two echoes.")
        if maps or doses:
            steps.append("veins")
        else:
            skip("The major veins cannot be identified in these scans, so fvd includes them.")
    if not doses:
        text = "Without contrast only venules are dark: fvd is lower than after ferumoxytol."
        notes.append(Note("info", text))
    if (finest := first.grid.voxel_size_mm.min()) > _COARSEST_USEFUL_MM:
        text = (
            f"The voxels of {first.name} are {finest:.2g} mm or larger, so few micro-vessels can "
            "be detected."
        )
        notes.append(Note("warning", text, code="coarse-vessels"))
    return [*steps, "micro-vessels"], notes


def write_methods(job: Job, points: Sequence[TimePoint], maps: VesselMaps) -> None:
    job.methods(
        "Vessels were mapped from gradient-echo scans following Buch et al. (2022).",
        cite("buch2022"),
    )
    if len(points) > 1:
        job.methods(f"The {len(points)} time points were rigidly registered to the first.")
    codes = {note.code for note in job.record.notes}
    if "phase-alternating" in codes:
        job.methods("A phase offset of π in every second slice was removed.")
    if "phase-ramps" in codes:
        job.methods("Linear phase ramps due to the readout were removed from each echo.")
    if any(point.has_phase for point in points):
        job.methods(
            "Susceptibility-weighted images were computed from the longest echo, with homodyne "
            "filtering of the phase and four multiplications by the phase mask (Haacke et al. "
            "2004).",
            cite("haacke2004"),
        )
        if len(points) > 1 and points[-1].has_contrast:
            job.methods(
                "To limit blooming around large vessels, the time points were merged by "
                "phase-gradient-based adaptive combination, in which voxels near a strong phase "
                "gradient were taken from a scan with a lower dose of contrast agent or none."
            )
    if maps.r2star_per_s is not None:
        job.methods("R2* was estimated by fitting a mono-exponential decay to the magnitudes.")
    if maps.susceptibility_ppm is not None:
        job.methods(
            "For quantitative susceptibility mapping, the echoes' field maps were averaged with "
            "R2*-dependent weights, the background field was removed by SHARP (Schweser et al. "
            "2011), and dipole inversion was performed by thresholded k-space division with an "
            "iterative geometric constraint (Tang et al. 2013).",
            cite("schweser2011"),
            cite("tang2013"),
        )
    if maps.arteries is not None:
        job.methods(
            "Major arteries were segmented from their inflow enhancement and a non-linear "
            "subtraction of the long from the short echo."
        )
    if maps.veins is not None:
        *others, last = (_SOURCE_NAMES[name] for name in maps.venogram_sources)
        sources = f"{', '.join(others)} and {last}" if others else last
        job.methods(f"Major veins were segmented from maps of {sources}.")
    is_paper = job.settings.vessels.vessel_constants == "paper"
    constants = (
        "the published constants"
        if is_paper
        else "constants adapted to the noise level and the voxel size"
    )
    removed = (
        "Small isolated clusters"
        if maps.arteries is None and maps.veins is None
        else "Major vessels and small isolated clusters"
    )
    job.methods(
        "Micro-vessels were segmented by multi-scale vesselness (Frangi et al. 1998) with "
        f"{constants}. {removed} were removed. Fractional vessel density was defined as the "
        "fraction of a region's voxels in the remaining mask.",
        cite("frangi1998"),
    )
